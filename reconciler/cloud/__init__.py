"""The client of the ClickHouse Cloud API.

- `client` and `query_api` have a method for each call that keyctl makes.
- `wire` converts between the API's JSON and keyctl's values, and `paging` reads paged lists.
- `transport` sends each request, and decides whether a failed request may be sent again.
- `pacing` keeps to the rate limit, and `server_clock` follows the server's time.
- `connection` holds the URL and the credentials, and `failures` holds the errors.
"""
