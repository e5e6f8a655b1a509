"""The sandbox's roles. The system roles' names are real; their permissions are assumed."""

import uuid
from collections.abc import Iterable

from reconciler.sandbox.messages import Json

PREFIX = "control-plane:organization:"
_READ = ("view", "view-api-keys")
_ALL = (*_READ, "manage", "create-api-keys", "update-api-keys", "delete-api-keys")

LEGACY: dict[str, tuple[str, ...]] = {"admin": _ALL, "developer": _READ, "query_endpoints": ()}
SYSTEM: dict[str, tuple[str, ...]] = {
    "Admin": _ALL,
    "Basic Service API Reader": (),
    "Basic Service Reader": (),
    "Billing": ("view-billing", "manage-billing"),
    "Member": (),
    "Organization API Reader": _READ,
    "Service API Admin": (),
    "Service API Reader": (),
    "Service Admin": (),
    "Service Reader": (),
}


def make_role(name: str, permissions: Iterable[str], kind: str = "custom") -> Json:
    """A role with a random ID, so that no client can hard-code one."""
    role_id = str(uuid.uuid4())
    policy = {
        "id": str(uuid.uuid4()),
        "roleId": role_id,
        "allowDeny": "ALLOW",
        "permissions": [PREFIX + permission for permission in permissions],
        "resources": ["organization/*"],
    }
    return {"id": role_id, "name": name, "type": kind, "policies": [policy]}
