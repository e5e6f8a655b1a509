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
    uri: http://127.0.0.1:40539/v1/organizations
  response:
    body:
      string: '{"status": 200, "requestId": "b4c6b271-26c2-48bf-afb2-0f70740e9fbf",
        "result": [{"id": "00000000-0000-4000-8000-00000005a4db", "name": "sandbox"}],
        "limit": 250, "totalCount": 1, "nextCursor": null}'
    headers:
      Content-Length:
      - '198'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/roles
  response:
    body:
      string: '{"status": 200, "requestId": "2a44266b-4e99-4eb6-9440-fb1b17229646",
        "result": []}'
    headers:
      Content-Length:
      - '82'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '38'
      X-RateLimit-Reset:
      - '9.985'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "0bf783db-86d4-4558-8b68-8d043fddc45b",
        "result": [{"id": "a0108b5d-3f90-4430-83ea-d02498a9d560", "createdAt": "2026-12-21T15:19:44.257Z",
        "state": "enabled", "expireAt": null, "roles": ["admin"], "ipAccessList":
        [{"source": "127.0.0.1/32", "description": ""}], "name": "sandbox admin",
        "usedAt": "2026-12-21T15:19:00.000Z", "keySuffix": "y-id", "assignedRoles":
        []}], "limit": 250, "totalCount": 1, "nextCursor": null}'
    headers:
      Content-Length:
      - '448'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '37'
      X-RateLimit-Reset:
      - '9.978'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "6ea324dc-1c7c-4091-bf30-67e5144d600a",
        "result": {"key": {"id": "9094953f-2986-4171-ba13-b73b5bcd5645", "createdAt":
        "2026-12-21T15:19:44.300Z", "state": "disabled", "expireAt": "2090-01-01T00:00:00.000Z",
        "roles": ["query_endpoints"], "ipAccessList": [{"source": "192.0.2.1/32",
        "description": "documentation address"}], "name": "lifecycle", "keySuffix":
        "6ZSu", "assignedRoles": []}, "keyId": "scrubbed-key-id", "keySecret": "scrubbed-key-secret"}}'
    headers:
      Content-Length:
      - '508'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '20'
      X-RateLimit-Policy:
      - 20;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '19'
      X-RateLimit-Reset:
      - '10.000'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/9094953f-2986-4171-ba13-b73b5bcd5645
  response:
    body:
      string: '{"status": 200, "requestId": "37272fd5-2674-4dc2-a19e-db8f501f0a85",
        "result": {"id": "9094953f-2986-4171-ba13-b73b5bcd5645", "createdAt": "2026-12-21T15:19:44.300Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "6ZSu", "assignedRoles": []}}'
    headers:
      Content-Length:
      - '366'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '20'
      X-RateLimit-Policy:
      - 20;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '18'
      X-RateLimit-Reset:
      - '9.989'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/9094953f-2986-4171-ba13-b73b5bcd5645
  response:
    body:
      string: '{"status": 200, "requestId": "9dd99eb0-bfe5-40d1-b131-9327222e7ee8",
        "result": {"id": "9094953f-2986-4171-ba13-b73b5bcd5645", "createdAt": "2026-12-21T15:19:44.300Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "6ZSu", "assignedRoles": []}}'
    headers:
      Content-Length:
      - '366'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '36'
      X-RateLimit-Reset:
      - '9.948'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "466e1aaa-5888-4039-ab7f-5447e356a957",
        "result": [{"id": "a0108b5d-3f90-4430-83ea-d02498a9d560", "createdAt": "2026-12-21T15:19:44.257Z",
        "state": "enabled", "expireAt": null, "roles": ["admin"], "ipAccessList":
        [{"source": "127.0.0.1/32", "description": ""}], "name": "sandbox admin",
        "usedAt": "2026-12-21T15:19:00.000Z", "keySuffix": "y-id", "assignedRoles":
        []}, {"id": "9094953f-2986-4171-ba13-b73b5bcd5645", "createdAt": "2026-12-21T15:19:44.300Z",
        "state": "disabled", "expireAt": null, "roles": ["query_endpoints"], "ipAccessList":
        [{"source": "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix":
        "6ZSu", "assignedRoles": []}], "limit": 250, "totalCount": 2, "nextCursor":
        null}'
    headers:
      Content-Length:
      - '736'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '35'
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
      Content-Length:
      - '0'
      User-Agent:
      - keyctl/0.1.0
    method: DELETE
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/9094953f-2986-4171-ba13-b73b5bcd5645
  response:
    body:
      string: '{"status": 200, "requestId": "10b95494-4977-4590-bc76-c784eff6b280"}'
    headers:
      Content-Length:
      - '68'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '20'
      X-RateLimit-Policy:
      - 20;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '17'
      X-RateLimit-Reset:
      - '9.964'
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
    uri: http://127.0.0.1:40539/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/9094953f-2986-4171-ba13-b73b5bcd5645
  response:
    body:
      string: '{"status": 404, "requestId": "8f96a90c-79e5-4921-a77c-60ee431f2224",
        "error": "NOT_FOUND: Key is not found"}'
    headers:
      Content-Length:
      - '108'
      Content-Type:
      - application/json
      Date:
      - Mon, 21 Dec 2026 15:19:44 GMT
      Server:
      - keyctl-sandbox
      X-RateLimit-Limit:
      - '40'
      X-RateLimit-Policy:
      - 40;w=10;comment="fixed window"
      X-RateLimit-Remaining:
      - '34'
      X-RateLimit-Reset:
      - '9.919'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 404
      message: Not Found
version: 1
