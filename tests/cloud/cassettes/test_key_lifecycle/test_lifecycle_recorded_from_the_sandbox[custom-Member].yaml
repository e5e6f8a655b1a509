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
    uri: http://127.0.0.1:45711/v1/organizations
  response:
    body:
      string: '{"status": 200, "requestId": "59fbcdc7-47d8-4690-a4e1-785b19951666",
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/roles
  response:
    body:
      string: '{"status": 200, "requestId": "dc68dd86-77e1-456e-860f-d3a7b9377eee",
        "result": [{"id": "cc2a59c7-9b87-424a-ae67-823d769c540a", "name": "Admin",
        "type": "system", "policies": [{"id": "072e7946-263c-4599-9451-d48d1232a209",
        "roleId": "cc2a59c7-9b87-424a-ae67-823d769c540a", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view", "control-plane:organization:view-api-keys",
        "control-plane:organization:view-activities", "control-plane:organization:manage",
        "control-plane:organization:create-api-keys", "control-plane:organization:update-api-keys",
        "control-plane:organization:delete-api-keys", "control-plane:service:view-query-api-endpoints",
        "control-plane:service:manage-query-api-endpoints"], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "51287206-b204-4c86-b4ab-0504ea518520", "name": "Basic Service API
        Reader", "type": "system", "policies": [{"id": "3a0d73bb-22c5-458b-8da0-e5e440d78cb9",
        "roleId": "51287206-b204-4c86-b4ab-0504ea518520", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "4e4e6b41-07b5-48a4-b872-683e3ef49619", "name": "Basic Service Reader",
        "type": "system", "policies": [{"id": "244795fc-c364-4c07-928f-852378057024",
        "roleId": "4e4e6b41-07b5-48a4-b872-683e3ef49619", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "7ea1e0e9-bcd3-4e19-9c2b-e9576ce778bd", "name": "Billing", "type":
        "system", "policies": [{"id": "df8506b4-6989-411a-872f-2c409e0e0b8c", "roleId":
        "7ea1e0e9-bcd3-4e19-9c2b-e9576ce778bd", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view-billing", "control-plane:organization:manage-billing"],
        "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]}, {"id":
        "09b43f40-831c-4182-a4a6-761882419230", "name": "Member", "type": "system",
        "policies": [{"id": "71de52d1-b6a3-4fd8-ae3c-a0f02b80b654", "roleId": "09b43f40-831c-4182-a4a6-761882419230",
        "allowDeny": "ALLOW", "permissions": [], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "41954d64-8091-427b-983f-7b9d535922cf", "name": "Organization API Reader",
        "type": "system", "policies": [{"id": "f3b79853-47e5-4b69-b8ae-18853f08ae05",
        "roleId": "41954d64-8091-427b-983f-7b9d535922cf", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view", "control-plane:organization:view-api-keys",
        "control-plane:organization:view-activities"], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "b412056f-f632-48f4-b534-d30bae42fefd", "name": "Service API Admin",
        "type": "system", "policies": [{"id": "a2791c8c-8f7d-4436-a0dd-48c07dd895f0",
        "roleId": "b412056f-f632-48f4-b534-d30bae42fefd", "allowDeny": "ALLOW", "permissions":
        ["control-plane:service:view-query-api-endpoints", "control-plane:service:manage-query-api-endpoints"],
        "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]}, {"id":
        "c05b7913-f022-468f-9ac8-2cbeb4fd51ac", "name": "Service API Reader", "type":
        "system", "policies": [{"id": "4e216809-c596-45d3-ba6b-c4036d6b9c33", "roleId":
        "c05b7913-f022-468f-9ac8-2cbeb4fd51ac", "allowDeny": "ALLOW", "permissions":
        ["control-plane:service:view-query-api-endpoints"], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "a61f6762-5c3a-4208-aec2-920a13e4fd4f", "name": "Service Admin", "type":
        "system", "policies": [{"id": "d659cae9-5ce4-4bb9-82fb-a649509a8ffc", "roleId":
        "a61f6762-5c3a-4208-aec2-920a13e4fd4f", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]},
        {"id": "8f19b640-644c-4732-b8e8-1d6eb35f7278", "name": "Service Reader", "type":
        "system", "policies": [{"id": "37f5b42c-80aa-4164-9eea-ca07c32bdc56", "roleId":
        "8f19b640-644c-4732-b8e8-1d6eb35f7278", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/00000000-0000-4000-8000-00000005a4db"]}]}]}'
    headers:
      Content-Length:
      - '3974'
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
      - '9.988'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "a029614d-86a9-40a9-abaa-6282d7135ab4",
        "result": [{"id": "327d56f1-3237-4713-887d-582451ac5a80", "createdAt": "2026-12-21T15:19:44.095Z",
        "state": "enabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "127.0.0.1/32", "description": ""}], "name": "sandbox admin", "usedAt": "2026-12-21T15:19:00.000Z",
        "keySuffix": "y-id", "assignedRoles": [{"roleId": "cc2a59c7-9b87-424a-ae67-823d769c540a",
        "roleName": "Admin", "roleType": "system"}]}], "limit": 250, "totalCount":
        1, "nextCursor": null}'
    headers:
      Content-Length:
      - '534'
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
      - '9.962'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: '{"name": "lifecycle", "state": "disabled", "ipAccessList": [{"source":
      "192.0.2.1", "description": "documentation address"}], "expireAt": "2090-01-01T00:00:00Z",
      "assignedRoleIds": ["09b43f40-831c-4182-a4a6-761882419230"]}'
    headers:
      Accept:
      - application/json
      Accept-Encoding:
      - gzip, deflate
      Connection:
      - keep-alive
      Content-Length:
      - '222'
      Content-Type:
      - application/json
      User-Agent:
      - keyctl/0.1.0
    method: POST
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "62424a67-d01b-43d5-869c-3dfe6a6fbbf0",
        "result": {"key": {"id": "adc492c1-eb20-4791-90de-417f21a23534", "createdAt":
        "2026-12-21T15:19:44.162Z", "state": "disabled", "expireAt": "2090-01-01T00:00:00.000Z",
        "roles": [], "ipAccessList": [{"source": "192.0.2.1/32", "description": "documentation
        address"}], "name": "lifecycle", "keySuffix": "ooZ6", "assignedRoles": [{"roleId":
        "09b43f40-831c-4182-a4a6-761882419230", "roleName": "Member", "roleType":
        "system"}]}, "keyId": "scrubbed-key-id", "keySecret": "scrubbed-key-secret"}}'
    headers:
      Content-Length:
      - '585'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/adc492c1-eb20-4791-90de-417f21a23534
  response:
    body:
      string: '{"status": 200, "requestId": "2c3f4e91-0292-443b-8bf6-61f44f119415",
        "result": {"id": "adc492c1-eb20-4791-90de-417f21a23534", "createdAt": "2026-12-21T15:19:44.162Z",
        "state": "disabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix": "ooZ6",
        "assignedRoles": [{"roleId": "09b43f40-831c-4182-a4a6-761882419230", "roleName":
        "Member", "roleType": "system"}]}}'
    headers:
      Content-Length:
      - '443'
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
      - '9.983'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/adc492c1-eb20-4791-90de-417f21a23534
  response:
    body:
      string: '{"status": 200, "requestId": "096c674f-7c8d-4248-b52e-665e2f6ce9ed",
        "result": {"id": "adc492c1-eb20-4791-90de-417f21a23534", "createdAt": "2026-12-21T15:19:44.162Z",
        "state": "disabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix": "ooZ6",
        "assignedRoles": [{"roleId": "09b43f40-831c-4182-a4a6-761882419230", "roleName":
        "Member", "roleType": "system"}]}}'
    headers:
      Content-Length:
      - '443'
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
      - '9.920'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "88f16e60-7fc7-4636-ad38-31c5036b4ab0",
        "result": [{"id": "327d56f1-3237-4713-887d-582451ac5a80", "createdAt": "2026-12-21T15:19:44.095Z",
        "state": "enabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "127.0.0.1/32", "description": ""}], "name": "sandbox admin", "usedAt": "2026-12-21T15:19:00.000Z",
        "keySuffix": "y-id", "assignedRoles": [{"roleId": "cc2a59c7-9b87-424a-ae67-823d769c540a",
        "roleName": "Admin", "roleType": "system"}]}, {"id": "adc492c1-eb20-4791-90de-417f21a23534",
        "createdAt": "2026-12-21T15:19:44.162Z", "state": "disabled", "expireAt":
        null, "roles": [], "ipAccessList": [{"source": "192.0.2.0/24", "description":
        ""}], "name": "lifecycle-2", "keySuffix": "ooZ6", "assignedRoles": [{"roleId":
        "09b43f40-831c-4182-a4a6-761882419230", "roleName": "Member", "roleType":
        "system"}]}], "limit": 250, "totalCount": 2, "nextCursor": null}'
    headers:
      Content-Length:
      - '899'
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
      - '9.913'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/adc492c1-eb20-4791-90de-417f21a23534
  response:
    body:
      string: '{"status": 200, "requestId": "36ccf318-76ad-4199-9d4a-43ccd02ff0af"}'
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
      - '9.952'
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
    uri: http://127.0.0.1:45711/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/adc492c1-eb20-4791-90de-417f21a23534
  response:
    body:
      string: '{"status": 404, "requestId": "e3b10bc7-2438-4aea-8a5f-9e65954458a3",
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
      - '9.878'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 404
      message: Not Found
version: 1
