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
    uri: http://127.0.0.1:38201/v1/organizations
  response:
    body:
      string: '{"status": 200, "requestId": "b1c9ea06-ef1d-4151-a256-4908d029d37e",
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/roles
  response:
    body:
      string: '{"status": 200, "requestId": "360f4628-b2d2-4e97-8e4d-81b99a9adb2c",
        "result": [{"id": "835a6250-7fc1-43c3-80be-d0e5199e10b5", "name": "Admin",
        "type": "system", "policies": [{"id": "725e5acd-9343-4302-a956-ecde18dcdc39",
        "roleId": "835a6250-7fc1-43c3-80be-d0e5199e10b5", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view", "control-plane:organization:view-api-keys",
        "control-plane:organization:manage", "control-plane:organization:create-api-keys",
        "control-plane:organization:update-api-keys", "control-plane:organization:delete-api-keys"],
        "resources": ["organization/*"]}]}, {"id": "7e22e49b-80ad-481b-a6a5-2d1848e1e5d4",
        "name": "Basic Service API Reader", "type": "system", "policies": [{"id":
        "c093f9f8-69aa-4302-b4d3-d849eef2390c", "roleId": "7e22e49b-80ad-481b-a6a5-2d1848e1e5d4",
        "allowDeny": "ALLOW", "permissions": [], "resources": ["organization/*"]}]},
        {"id": "e652ab6a-0fcd-41dc-985a-be7f4e21f153", "name": "Basic Service Reader",
        "type": "system", "policies": [{"id": "bd8d8ea6-1867-4ca6-bcd9-d9a7d550ada4",
        "roleId": "e652ab6a-0fcd-41dc-985a-be7f4e21f153", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}, {"id": "a12519a7-d986-4fd2-bc69-9914b3fabe99",
        "name": "Billing", "type": "system", "policies": [{"id": "e58dbff8-fea9-4497-84a3-fa64fc5549fb",
        "roleId": "a12519a7-d986-4fd2-bc69-9914b3fabe99", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view-billing", "control-plane:organization:manage-billing"],
        "resources": ["organization/*"]}]}, {"id": "0a290f37-65ed-42d0-afb8-d2a4e335704a",
        "name": "Member", "type": "system", "policies": [{"id": "0d73f9bf-ca74-493f-bc97-2770d247f620",
        "roleId": "0a290f37-65ed-42d0-afb8-d2a4e335704a", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}, {"id": "7b6208b7-3e59-42d0-864c-99a784a98eed",
        "name": "Organization API Reader", "type": "system", "policies": [{"id": "0915c032-3607-43f7-b6f0-a41a9ec0af56",
        "roleId": "7b6208b7-3e59-42d0-864c-99a784a98eed", "allowDeny": "ALLOW", "permissions":
        ["control-plane:organization:view", "control-plane:organization:view-api-keys"],
        "resources": ["organization/*"]}]}, {"id": "aae4dd6b-2d7e-41c1-84ae-3033e6ac5b7c",
        "name": "Service API Admin", "type": "system", "policies": [{"id": "57dad0f2-d545-4473-b794-b48c1486ea20",
        "roleId": "aae4dd6b-2d7e-41c1-84ae-3033e6ac5b7c", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}, {"id": "c921306b-bf51-42db-945b-d653d1caa377",
        "name": "Service API Reader", "type": "system", "policies": [{"id": "9e17591d-ce42-4041-8a61-1610124015ed",
        "roleId": "c921306b-bf51-42db-945b-d653d1caa377", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}, {"id": "ef6dd040-4e6c-4b4a-aef3-7f0dd35bcf8d",
        "name": "Service Admin", "type": "system", "policies": [{"id": "1207e705-9fc1-40a1-ad0c-b869a26566d3",
        "roleId": "ef6dd040-4e6c-4b4a-aef3-7f0dd35bcf8d", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}, {"id": "17e1c52a-4aec-43be-8fef-2c68ce793043",
        "name": "Service Reader", "type": "system", "policies": [{"id": "aa0d2b3a-d006-41bf-b1f7-71518f4c6522",
        "roleId": "17e1c52a-4aec-43be-8fef-2c68ce793043", "allowDeny": "ALLOW", "permissions":
        [], "resources": ["organization/*"]}]}]}'
    headers:
      Content-Length:
      - '3282'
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
      - '9.992'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "de295aef-2ca8-4774-aa29-ad2ba2a22164",
        "result": [{"id": "24f2be23-9ab5-49cf-9c4b-bc248cd4223a", "createdAt": "2026-12-21T06:14:21.693Z",
        "state": "enabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "127.0.0.1/32", "description": ""}], "name": "sandbox admin", "usedAt": "2026-12-21T06:14:00.000Z",
        "keySuffix": "y-id", "assignedRoles": [{"roleId": "835a6250-7fc1-43c3-80be-d0e5199e10b5",
        "roleName": "Admin", "roleType": "system"}]}], "limit": 250, "totalCount":
        1, "nextCursor": null}'
    headers:
      Content-Length:
      - '534'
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
      - '9.980'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 200
      message: OK
- request:
    body: '{"name": "lifecycle", "state": "disabled", "ipAccessList": [{"source":
      "192.0.2.1", "description": "documentation address"}], "expireAt": "2090-01-01T00:00:00Z",
      "assignedRoleIds": ["0a290f37-65ed-42d0-afb8-d2a4e335704a"]}'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "2599c1dc-7ea3-4a63-b06a-20e920baef9b",
        "result": {"key": {"id": "b8a67cab-7a16-4f5c-881a-9c78eb338d8f", "createdAt":
        "2026-12-21T06:14:21.730Z", "state": "disabled", "expireAt": "2090-01-01T00:00:00.000Z",
        "roles": [], "ipAccessList": [{"source": "192.0.2.1/32", "description": "documentation
        address"}], "name": "lifecycle", "keySuffix": "pUBa", "assignedRoles": [{"roleId":
        "0a290f37-65ed-42d0-afb8-d2a4e335704a", "roleName": "Member", "roleType":
        "system"}]}, "keyId": "scrubbed-key-id", "keySecret": "scrubbed-key-secret"}}'
    headers:
      Content-Length:
      - '585'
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
      - '9.974'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/b8a67cab-7a16-4f5c-881a-9c78eb338d8f
  response:
    body:
      string: '{"status": 200, "requestId": "119ddf4d-e07a-4929-a222-804e50f57c5a",
        "result": {"id": "b8a67cab-7a16-4f5c-881a-9c78eb338d8f", "createdAt": "2026-12-21T06:14:21.730Z",
        "state": "disabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix": "pUBa",
        "assignedRoles": [{"roleId": "0a290f37-65ed-42d0-afb8-d2a4e335704a", "roleName":
        "Member", "roleType": "system"}]}}'
    headers:
      Content-Length:
      - '443'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/b8a67cab-7a16-4f5c-881a-9c78eb338d8f
  response:
    body:
      string: '{"status": 200, "requestId": "64af65e3-0c3e-48d9-a689-4413dde5bdfd",
        "result": {"id": "b8a67cab-7a16-4f5c-881a-9c78eb338d8f", "createdAt": "2026-12-21T06:14:21.730Z",
        "state": "disabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "192.0.2.0/24", "description": ""}], "name": "lifecycle-2", "keySuffix": "pUBa",
        "assignedRoles": [{"roleId": "0a290f37-65ed-42d0-afb8-d2a4e335704a", "roleName":
        "Member", "roleType": "system"}]}}'
    headers:
      Content-Length:
      - '443'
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
      User-Agent:
      - keyctl/0.1.0
    method: GET
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys
  response:
    body:
      string: '{"status": 200, "requestId": "66eef400-111d-4d53-be8f-282a36dc5d72",
        "result": [{"id": "24f2be23-9ab5-49cf-9c4b-bc248cd4223a", "createdAt": "2026-12-21T06:14:21.693Z",
        "state": "enabled", "expireAt": null, "roles": [], "ipAccessList": [{"source":
        "127.0.0.1/32", "description": ""}], "name": "sandbox admin", "usedAt": "2026-12-21T06:14:00.000Z",
        "keySuffix": "y-id", "assignedRoles": [{"roleId": "835a6250-7fc1-43c3-80be-d0e5199e10b5",
        "roleName": "Admin", "roleType": "system"}]}, {"id": "b8a67cab-7a16-4f5c-881a-9c78eb338d8f",
        "createdAt": "2026-12-21T06:14:21.730Z", "state": "disabled", "expireAt":
        null, "roles": [], "ipAccessList": [{"source": "192.0.2.0/24", "description":
        ""}], "name": "lifecycle-2", "keySuffix": "pUBa", "assignedRoles": [{"roleId":
        "0a290f37-65ed-42d0-afb8-d2a4e335704a", "roleName": "Member", "roleType":
        "system"}]}], "limit": 250, "totalCount": 2, "nextCursor": null}'
    headers:
      Content-Length:
      - '899'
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
      - '9.940'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/b8a67cab-7a16-4f5c-881a-9c78eb338d8f
  response:
    body:
      string: '{"status": 200, "requestId": "43461f12-43c2-414d-bc95-26237d74fba4"}'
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
      - '9.931'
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
    uri: http://127.0.0.1:38201/v1/organizations/00000000-0000-4000-8000-00000005a4db/keys/b8a67cab-7a16-4f5c-881a-9c78eb338d8f
  response:
    body:
      string: '{"status": 404, "requestId": "82085f51-d4ae-40df-a19f-1925f0a07d21",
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
      - '9.924'
      X-Recorded-From:
      - the keyctl sandbox, not ClickHouse Cloud
    status:
      code: 404
      message: Not Found
version: 1
