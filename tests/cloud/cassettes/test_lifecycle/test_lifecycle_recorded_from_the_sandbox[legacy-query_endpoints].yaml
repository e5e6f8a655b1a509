interactions:
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations
  response:
    body:
      string: '{"status": 200, "requestId": "478d8ecc-65b2-434a-af6f-d2cd68a08841",
        "result": [{"id": "00000000-0000-4000-8000-00000005a4db", "name": "sandbox"}],
        "limit": 250, "totalCount": 1, "nextCursor": null}'
    headers:
      Content-Length:
      - '198'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '39'
      X-RateLimit-Reset:
      - '10.000'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/roles
  response:
    body:
      string: '{"status": 200, "requestId": "4967002e-3bd1-409a-8cdd-51687e1e93db",
        "result": []}'
    headers:
      Content-Length:
      - '82'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '38'
      X-RateLimit-Reset:
      - '9.990'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "02de6711-c425-4621-93a7-4d33f2efcb03",
        "result": [{"id": "236f874b-90ae-4a1e-9bea-0f9a55e6f3c1", "createdAt": "2026-12-21T06:14:21.826Z",
        "state": "enabled", "expireAt": null, "roles": ["admin"], "ipAccessList":
        [{"source": "127.0.0.1/32", "description": ""}], "name": "sandbox admin",
        "usedAt": "2026-12-21T06:14:00.000Z", "keySuffix": "y-id", "assignedRoles":
        []}], "limit": 250, "totalCount": 1, "nextCursor": null}'
    headers:
      Content-Length:
      - '448'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '37'
      X-RateLimit-Reset:
      - '9.985'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: '{"name": "lifecycle", "state": "disabled", "ipAccessList": [{"source":
      "192.0.2.1", "description": "documentation address"}], "expireAt": "2090-01-01T00:00:00Z",
      "roles": ["query_endpoints"]}'
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      Content-Length:
      - '191'
      Content-Type:
      - application/json
      User-Agent:
      - keyctl/0.1.0
    method: POST
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "1f3c7164-740a-49b5-8f37-d52e862c9917",
        "result": {"key": {"id": "a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c", "createdAt":
        "2026-12-21T06:14:21.859Z", "state": "disabled", "expireAt": "2090-01-01T00:00:00.000Z",
        "roles": ["query_endpoints"], "ipAccessList": [{"source": "192.0.2.1/32",
        "description": "documentation address"}], "name": "lifecycle", "keySuffix":
        "C2ZQ", "assignedRoles": []}, "keyId": "scrubbed-key-id", "keySecret": "scrubbed-key-secret"}}'
    headers:
      Content-Length:
      - '508'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '36'
      X-RateLimit-Reset:
      - '9.979'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: '{"name": "lifecycle-2", "expireAt": null, "ipAccessList": [{"source": "192.0.2.0/24"}]}'
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      Content-Length:
      - '87'
      Content-Type:
      - application/json
      User-Agent:
      - keyctl/0.1.0
    method: PATCH
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c
  response:
    body:
      string: '{"status": 200, "requestId": "42bb7627-3da2-404e-9910-85c2ff46376b",
        "result": {"id": "a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c", "createdAt": "2026-12-21T06:14:21.859Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "C2ZQ", "assignedRoles": []}}'
    headers:
      Content-Length:
      - '366'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '35'
      X-RateLimit-Reset:
      - '9.968'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c
  response:
    body:
      string: '{"status": 200, "requestId": "6e7ed840-b187-4d35-9b98-70ddb76b734b",
        "result": {"id": "a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c", "createdAt": "2026-12-21T06:14:21.859Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "C2ZQ", "assignedRoles": []}}'
    headers:
      Content-Length:
      - '366'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '34'
      X-RateLimit-Reset:
      - '9.959'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "88669375-1cb2-4767-90a8-fe49212aeea4",
        "result": [{"id": "236f874b-90ae-4a1e-9bea-0f9a55e6f3c1", "createdAt": "2026-12-21T06:14:21.826Z",
        "state": "enabled", "expireAt": null, "roles": ["admin"], "ipAccessList":
        [{"source": "127.0.0.1/32", "description": ""}], "name": "sandbox admin",
        "usedAt": "2026-12-21T06:14:00.000Z", "keySuffix": "y-id", "assignedRoles":
        []}, {"id": "a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c", "createdAt": "2026-12-21T06:14:21.859Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "C2ZQ", "assignedRoles": []}], "limit": 250, "totalCount": 2, "nextCursor":
        null}'
    headers:
      Content-Length:
      - '736'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '33'
      X-RateLimit-Reset:
      - '9.953'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      Content-Length:
      - '0'
      User-Agent:
      - keyctl/0.1.0
    method: DELETE
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c
  response:
    body:
      string: '{"status": 200, "requestId": "0b00827c-7763-4c48-8e8b-01b33afda89b"}'
    headers:
      Content-Length:
      - '68'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '32'
      X-RateLimit-Reset:
      - '9.938'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: null
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:44473/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/a00b1ed6-d8e3-40f2-9ca8-d0b5cbc61f4c
  response:
    body:
      string: '{"status": 404, "requestId": "a0be99b7-79ef-45a7-a0db-6e5a8c45ed6a",
        "error": "NOT_FOUND: Key is not found"}'
    headers:
      Content-Length:
      - '108'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 06:14:21 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '31'
      X-RateLimit-Reset:
      - '9.930'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 404
      message: Not Found
version: 1
