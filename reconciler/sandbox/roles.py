"""The sandbox's roles. The system roles' names are real; their permissions are assumed."""

import uuid
from collections.abc import Iterable

from reconciler.sandbox.messages import ORGANIZATION_ID, Json

VIEW_ENDPOINTS = "service:view-query-api-endpoints"
MANAGE_ENDPOINTS = "service:manage-query-api-endpoints"
_READ = ("view", "view-api-keys", "view-activities")
_WRITE = ("manage", "create-api-keys", "update-api-keys", "delete-api-keys")
_ALL = (*_READ, *_WRITE, VIEW_ENDPOINTS, MANAGE_ENDPOINTS)

LEGACY: dict[str, tuple[str, ...]] = {
    "admin": _ALL,
    "developer": (*_READ, VIEW_ENDPOINTS),
    "query_endpoints": (),
}
SYSTEM: dict[str, tuple[str, ...]] = {
    "Admin": _ALL,
    "Basic Service API Reader": (),
    "Basic Service Reader": (),
    "Billing": ("view-billing", "manage-billing"),
    "Member": (),
    "Organization API Reader": _READ,
    "Service API Admin": (VIEW_ENDPOINTS, MANAGE_ENDPOINTS),
    "Service API Reader": (VIEW_ENDPOINTS,),
    "Service Admin": (),
    "Service Reader": (),
}


def in_full(permission: str) -> str:
    return f"control-plane:{'' if ':' in permission else 'organization:'}{permission}"


def make_role(name: str, permissions: Iterable[str], kind: str = "custom") -> Json:
    """A role with a random ID, so that no client can hard-code one."""
    role_id = str(uuid.uuid4())
    policy = {
        "id": str(uuid.uuid4()),
        "roleId": role_id,
        "allowDeny": "ALLOW",
        "permissions": [in_full(permission) for permission in permissions],
        "resources": [f"organization/{ORGANIZATION_ID}"],
    }
    return {"id": role_id, "name": name, "type": kind, "policies": [policy]}


def permissions_of(role: Json) -> list[str]:
    # A stored sandbox holds the system roles as they were when it was made.
    if role["type"] == "system" and role["name"] in SYSTEM:
        return [in_full(permission) for permission in SYSTEM[role["name"]]]
    return [permission for policy in role["policies"] for permission in policy["permissions"]]
