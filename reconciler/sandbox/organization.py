"""The sandbox's one organization: its keys, roles and activity log."""

import base64
import hashlib
import ipaddress
import secrets
import string
import uuid
from datetime import UTC, datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.messages import ORGANIZATION_ID, Json, Rejection, bad_request
from reconciler.sandbox.roles import LEGACY, SYSTEM, in_full, make_role, permissions_of

# The first administrator's credential. It opens nothing but a sandbox.
KEY_ID = "sandbox-admin-key-id"
KEY_SECRET = "sandbox-admin-password"

CONSOLE: Json = {"actorType": "user", "actorId": "console", "actorDetails": "sandbox console"}
_UPDATE_TYPES = {
    "name": "name-changed",
    "state": "state-changed",
    "expireAt": "date-changed",
    "ipAccessList": "ip-access-list-changed",
    "roles": "role-changed",
    "assignedRoleIds": "roles-v2-changed",
}


def _hash(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _hash_data(key_id: str, secret: str) -> Json:
    return {"keyIdHash": _hash(key_id), "keyIdSuffix": key_id[-4:], "keySecretHash": _hash(secret)}


def _random_text(length: int) -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(length))


class Organization:
    """Everything lasting is in `data`, which is plain JSON. Callers serialize access."""

    def __init__(self, legacy: bool = False, quota: int = 100) -> None:
        self.clock_offset = timedelta()
        roles = [] if legacy else [make_role(*role, "system") for role in SYSTEM.items()]
        self.data: Json = {"version": 1, "quota": quota, "roles": roles, "keys": {}, "log": []}
        self.data["services"] = {}
        admin = {"roles": ["admin"]} if legacy else {"assignedRoleIds": [roles[0]["id"]]}
        self.create(
            {
                "name": "sandbox admin",
                "ipAccessList": [{"source": "127.0.0.1"}],
                "hashData": _hash_data(KEY_ID, KEY_SECRET),
                **admin,
            }
        )

    @property
    def keys(self) -> dict[str, Json]:
        """By resource ID, oldest first."""
        keys: dict[str, Json] = self.data["keys"]
        return keys

    @property
    def roles(self) -> list[Json]:
        roles: list[Json] = self.data["roles"]
        return roles

    def now(self) -> datetime:
        return datetime.now(UTC) + self.clock_offset

    def authenticate(self, key_id: str, secret: str, address: str | None) -> Json:
        """The key behind a credential. Without an `address`, any non-empty access list passes."""
        hashes = _hash_data(key_id, secret)
        key = next((key for key in self.keys.values() if key["hashData"] == hashes), None)
        if key is None:
            raise Rejection(401, "UNAUTHORIZED: Key is not found")
        if key["state"] != "enabled":
            raise Rejection(401, "UNAUTHORIZED: Key is disabled")
        if key["expireAt"] and datetime.fromisoformat(key["expireAt"]) <= self.now():
            raise Rejection(401, "UNAUTHORIZED: Key has expired")
        if not any(_admits(entry["source"], address) for entry in key["ipAccessList"]):
            raise Rejection(403, "FORBIDDEN: Address is not in the key's IP access list")
        key["usedAt"] = fields.stamp(self.now().replace(second=0, microsecond=0))
        return key

    def may(self, key: Json, permission: str) -> bool:
        if self.roles:
            return any(in_full(permission) in permissions_of(role) for role in self._assigned(key))
        return any(permission in LEGACY[role] for role in key["roles"])

    def authorize(self, key: Json, *permissions: str) -> None:
        if not all(self.may(key, permission) for permission in permissions):
            raise Rejection(403, "FORBIDDEN")

    def find(self, resource_id: str) -> Json:
        if resource_id not in self.keys:
            raise Rejection(404, "NOT_FOUND: Key is not found")
        return self.keys[resource_id]

    def show(self, key: Json) -> Json:
        """A key as the API returns it."""
        hidden = ("hashData", "assignedRoleIds")
        shown = {name: value for name, value in key.items() if name not in hidden}
        shown["keySuffix"] = key["hashData"]["keyIdSuffix"]
        shown["assignedRoles"] = [
            {"roleId": role["id"], "roleName": role["name"], "roleType": role["type"]}
            for role in self._assigned(key)
        ]
        return shown

    def create(self, body: Json, actor: Json = CONSOLE) -> Json:
        body = dict(body)
        credential = {}
        if "hashData" in body:
            hashes = fields.hash_data(body.pop("hashData"))
        else:
            credential = {"keyId": _random_text(20), "keySecret": "4b1d" + _random_text(38)}
            hashes = _hash_data(*credential.values())
        settings = fields.settings(body, self.roles, self.now())
        for required in ("name", "assignedRoleIds" if self.roles else "roles"):
            if not settings.get(required):
                raise bad_request(f"'{required}' is required")
        if len(self.keys) >= self.data["quota"]:
            raise bad_request(f"Organization has reached its limit of {len(self.keys)} API keys")
        if not credential and any(
            key["hashData"]["keyIdHash"] == hashes["keyIdHash"] for key in self.keys.values()
        ):
            raise bad_request("A key with this 'keyIdHash' already exists")
        key: Json = {
            "id": str(uuid.uuid4()),
            "createdAt": fields.stamp(self.now()),
            "state": "enabled",
            "expireAt": None,
            "roles": [],
            "assignedRoleIds": [],
            "ipAccessList": [],
            "hashData": hashes,
            **settings,
        }
        self.keys[key["id"]] = key
        self._log(key, "created", actor)
        return {"key": self.show(key), **credential}

    def update(self, resource_id: str, body: Json, actor: Json = CONSOLE) -> Json:
        key = self.find(resource_id)
        for name, value in fields.settings(body, self.roles, self.now()).items():
            if key[name] != value:
                key[name] = value
                self._log(key, _UPDATE_TYPES[name], actor)
        return self.show(key)

    def delete(self, resource_id: str, actor: Json = CONSOLE) -> None:
        key = self.find(resource_id)
        if actor["actorId"] == resource_id:
            raise bad_request("A key cannot delete itself")
        del self.keys[resource_id]
        self._log(key, "deleted", actor)

    def _assigned(self, key: Json) -> list[Json]:
        return [role for role in self.roles if role["id"] in key["assignedRoleIds"]]

    def _log(self, key: Json, update_type: str, actor: Json) -> None:
        self.data["log"].append(
            {
                "id": str(uuid.uuid4()),
                "createdAt": fields.stamp(self.now()),
                "type": "openapi_key_update",
                "organizationId": ORGANIZATION_ID,
                "targetKeyId": key["id"],
                "keyUpdateType": update_type,
                **actor,
            }
        )


def _admits(source: str, address: str | None) -> bool:
    try:
        return address is None or ipaddress.ip_address(address) in ipaddress.ip_network(source)
    except ValueError:
        return False
