"""The sandbox's one organization: its keys, roles and activity log."""

import ipaddress
import uuid
from datetime import UTC, datetime, timedelta

from reconciler.sandbox import fields
from reconciler.sandbox.activities import (
    CONSOLE_ACTOR,
    UPDATE_TYPES_BY_FIELD,
    as_key_create,
    make_activity,
)
from reconciler.sandbox.behaviour import Behaviour
from reconciler.sandbox.credentials import (
    KEY_ID,
    KEY_SECRET,
    generate_credential,
    has_generated_form,
    hash_credential,
)
from reconciler.sandbox.messages import Json, Rejection, bad_request, not_found
from reconciler.sandbox.roles import LEGACY, make_system_roles, role_grants

_FIELDS_HIDDEN_FROM_CLIENTS = ("hashData", "assignedRoleIds")


class Organization:
    """A simulated ClickHouse Cloud organization. Only one thread may use it at a time.

    Everything that lasts is in `data`, which is plain JSON.
    """

    def __init__(self, legacy: bool = False, quota: int = 100) -> None:
        """Create an organization that holds one administrator key, and may hold `quota` keys.

        A `legacy` organization has not migrated to custom roles, so it has no roles of its own.
        """
        self.clock_offset = timedelta()
        self.behaviour = Behaviour()
        self.data: Json = {
            "version": 1,
            "quota": quota,
            "roles": [],
            "keys": {},
            "log": [],
            "services": {},
        }
        if not legacy:
            self.data["roles"] = make_system_roles()
        self._create_admin_key()

    def _create_admin_key(self) -> None:
        """Create the organization's first API key, which has the sandbox's fixed credential."""
        body: Json = {
            "name": "sandbox admin",
            "ipAccessList": [{"source": "127.0.0.1"}],
            "hashData": hash_credential(KEY_ID, KEY_SECRET),
        }
        if self._uses_legacy_roles:
            body["roles"] = ["admin"]
        else:
            body["assignedRoleIds"] = [role["id"] for role in self.roles if role["name"] == "Admin"]
        self.create(body)

    @property
    def keys(self) -> dict[str, Json]:
        """Return the organization's API keys by their resource IDs, oldest first."""
        keys: dict[str, Json] = self.data["keys"]
        return keys

    @property
    def roles(self) -> list[Json]:
        """Return the organization's system roles and custom roles."""
        roles: list[Json] = self.data["roles"]
        return roles

    @property
    def _uses_legacy_roles(self) -> bool:
        """Return whether the organization has no roles, so that keys take fixed legacy roles."""
        return not self.roles

    def now(self) -> datetime:
        """Return the time on the sandbox's clock, which a test can shift with `clock_offset`."""
        return datetime.now(UTC) + self.clock_offset

    def is_newer_than(self, key: Json, seconds: float) -> bool:
        """Return whether an API key was created less than `seconds` ago."""
        if seconds == 0:
            return False  # Skip the comparison: the age is negative if a test set the clock back.
        age = self.now() - datetime.fromisoformat(key["createdAt"])
        return age < timedelta(seconds=seconds)

    def authenticate(self, key_id: str, secret: str, address: str | None) -> Json:
        """Return the API key that a credential belongs to, and record that the key was used.

        Rejects a key that is unknown, disabled, expired, or not allowed from the client's address.
        """
        key = self._find_key_by_credential(key_id, secret)
        if key["state"] != "enabled":
            raise Rejection(401, "UNAUTHORIZED: Key is disabled")
        if key["expireAt"] and datetime.fromisoformat(key["expireAt"]) <= self.now():
            raise Rejection(401, "UNAUTHORIZED: Key has expired")
        if not _access_list_admits(key["ipAccessList"], address, self.behaviour):
            raise Rejection(*self.behaviour.address_refusal)

        # Like the real API, round down the time of a key's last use, by default to the minute.
        precision = self.behaviour.used_at_precision
        rounded_timestamp = self.now().timestamp() // precision * precision
        key["usedAt"] = fields.format_time(datetime.fromtimestamp(rounded_timestamp, UTC))
        return key

    def _find_key_by_credential(self, key_id: str, secret: str) -> Json:
        """Return the API key whose stored hashes match a credential, or reject with a 401."""
        is_built_in_admin = key_id == KEY_ID
        # A test can demand the length and the characters of a credential that the API generates.
        must_look_generated = self.behaviour.requires_generated_form and not is_built_in_admin
        if must_look_generated and not has_generated_form(key_id, secret):
            raise Rejection(401, "UNAUTHORIZED: Key is malformed")

        hash_data = hash_credential(key_id, secret)
        for key in self.keys.values():
            if key["hashData"] != hash_data:
                continue
            # A test can keep a new key from signing in for its first `sign_in_lag` seconds.
            if is_built_in_admin or not self.is_newer_than(key, self.behaviour.sign_in_lag):
                return key
        raise Rejection(401, "UNAUTHORIZED: Key is not found")

    def has_permission(self, key: Json, permission: str) -> bool:
        """Return whether any of an API key's roles grants a permission."""
        if self._uses_legacy_roles:
            return any(permission in LEGACY[role_name] for role_name in key["roles"])
        return any(role_grants(role, permission) for role in self._roles_assigned_to(key))

    def require_permissions(self, key: Json, *permissions: str) -> None:
        """Reject the request with a 403 unless an API key has all of these permissions."""
        for permission in permissions:
            if not self.has_permission(key, permission):
                raise Rejection(403, "FORBIDDEN")

    def find_key(self, resource_id: str) -> Json:
        """Return the stored API key with this ID, or reject the request with a 404."""
        key = self.keys.get(resource_id)
        # A test can set `new_key_lag` to imitate an API that does not find a new key at first.
        if key is None or self.is_newer_than(key, self.behaviour.new_key_lag):
            raise not_found("Key is not found")
        return key

    def show(self, key: Json) -> Json:
        """Convert a stored API key to the form in which the API returns it to clients."""
        shown_key = {
            name: value for name, value in key.items() if name not in _FIELDS_HIDDEN_FROM_CLIENTS
        }
        shown_key["keySuffix"] = key["hashData"]["keyIdSuffix"]
        shown_key["assignedRoles"] = [
            {"roleId": role["id"], "roleName": role["name"], "roleType": role["type"]}
            for role in self._roles_assigned_to(key)
        ]
        return shown_key

    def create(self, body: Json, actor: Json = CONSOLE_ACTOR) -> Json:
        """Create an API key from a request's body, and return the API's answer.

        A client that made its own credential sends the hashes as `hashData`. For any other client,
        a credential is generated and is included in the answer.
        """
        if "hashData" in body:
            return self._create_from_hashes(body, actor)

        credential = generate_credential()
        settings = self._read_new_key_settings(body)
        self._require_room_in_quota()

        hash_data = hash_credential(credential.key_id, credential.secret)
        key = self._store_new_key(settings, hash_data, actor)
        return {"key": self.show(key), "keyId": credential.key_id, "keySecret": credential.secret}

    def _create_from_hashes(self, body: Json, actor: Json) -> Json:
        """Create an API key for a credential that the client made, and sent only as hashes."""
        other_fields = dict(body)
        hash_data = fields.read_hash_data(other_fields.pop("hashData"))
        settings = self._read_new_key_settings(other_fields)
        self._require_room_in_quota()

        hashes_in_use = {key["hashData"]["keyIdHash"] for key in self.keys.values()}
        is_repeated = hash_data["keyIdHash"] in hashes_in_use
        if is_repeated and not self.behaviour.accepts_repeated_key_id_hash:
            raise bad_request("A key with this 'keyIdHash' already exists")

        key = self._store_new_key(settings, hash_data, actor)
        return {"key": self.show(key)}

    def _read_new_key_settings(self, body: Json) -> Json:
        """Validate the settings of a new API key, which must include a name and a role."""
        settings = self._read_settings(body)
        # A test can choose that a key without an IP access list works from any address.
        if self.behaviour.omitted_list_admits_everyone:
            settings.setdefault("ipAccessList", [{"source": "0.0.0.0/0", "description": ""}])

        # An organization that has not migrated to custom roles gives roles by name, not by ID.
        roles_field = "roles" if self._uses_legacy_roles else "assignedRoleIds"
        for required_field in ("name", roles_field):
            if not settings.get(required_field):
                raise bad_request(f"'{required_field}' is required")
        return settings

    def _read_settings(self, body: Json) -> Json:
        """Validate the key settings in a request's body, and return what to store."""
        return fields.read_key_settings(
            body, organization_roles=self.roles, now=self.now(), behaviour=self.behaviour
        )

    def _require_room_in_quota(self) -> None:
        """Reject the request with a 400 if the organization may hold no more API keys."""
        if len(self.keys) >= self.data["quota"]:
            raise bad_request(f"Organization has reached its limit of {len(self.keys)} API keys")

    def _store_new_key(self, settings: Json, hash_data: Json, actor: Json) -> Json:
        """Add an API key, with defaults for the settings that are not given, and log who did so."""
        key: Json = {
            "id": str(uuid.uuid4()),
            "createdAt": fields.format_time(self.now()),
            "state": "enabled",
            "expireAt": None,
            "roles": list(self.behaviour.legacy_roles_after_migration),  # Empty by default.
            "assignedRoleIds": [],
            "ipAccessList": [],
            "hashData": hash_data,
            **settings,
        }
        self.keys[key["id"]] = key
        self._log_change(key, "created", actor)
        return key

    def update(self, resource_id: str, body: Json, actor: Json = CONSOLE_ACTOR) -> Json:
        """Apply a request's settings to an API key, log each change, and return the updated key."""
        key = self.find_key(resource_id)
        settings = self._read_settings(body)

        for name, value in settings.items():
            if key[name] != value:
                key[name] = value
                self._log_change(key, UPDATE_TYPES_BY_FIELD[name], actor)
        return self.show(key)

    def delete(self, resource_id: str, actor: Json = CONSOLE_ACTOR) -> None:
        """Delete an API key, and log who deleted it."""
        key = self.find_key(resource_id)
        del self.keys[resource_id]
        self._log_change(key, "deleted", actor)

    def _roles_assigned_to(self, key: Json) -> list[Json]:
        return [role for role in self.roles if role["id"] in key["assignedRoleIds"]]

    def _log_change(self, key: Json, update_type: str, actor: Json) -> None:
        """Record in the activity log that `actor` created, changed or deleted an API key."""
        activity = make_activity(key=key, update_type=update_type, actor=actor, now=self.now())
        # It is unknown how the real API logs a new key. A test can choose the entry type
        # `key_create` in place of the default type.
        if update_type == "created" and self.behaviour.create_activity == "key_create":
            activity = as_key_create(activity)
        self.data["log"].append(activity)


def _access_list_admits(access_list: list[Json], address: str | None, behaviour: Behaviour) -> bool:
    """Return whether a key's IP access list allows a client's address.

    `behaviour` holds a test's choices for the cases in which the real API's answer is unknown.
    """
    sources = [entry["source"] for entry in access_list]
    if not sources:
        return behaviour.empty_list_admits_everyone
    if address is None:
        return True  # Admit an unknown address, so that keys work on the user's own machine.

    # Strictly, 0.0.0.0 without "/0" is a single address, but the API may take it as "anywhere".
    lists_zero_address = "0.0.0.0" in sources or "0.0.0.0/32" in sources
    if lists_zero_address and behaviour.bare_zero_admits_everyone:
        return True
    return any(_is_in_network(address, source) for source in sources)


def _is_in_network(address: str, network: str) -> bool:
    """Return whether an IP address is in a CIDR range. A malformed address is in no range."""
    try:
        return ipaddress.ip_address(address) in ipaddress.ip_network(network)
    except ValueError:
        return False
