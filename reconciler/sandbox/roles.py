"""The sandbox's roles. The system roles' names are real; their permissions are assumed."""

import uuid
from collections.abc import Iterable

from reconciler.sandbox.messages import ORGANIZATION_ID, Json

VIEW_ENDPOINTS = "service:view-query-api-endpoints"
MANAGE_ENDPOINTS = "service:manage-query-api-endpoints"
_READ_PERMISSIONS = ("view", "view-api-keys", "view-activities")
_WRITE_PERMISSIONS = ("manage", "create-api-keys", "update-api-keys", "delete-api-keys")
_ALL_PERMISSIONS = (*_READ_PERMISSIONS, *_WRITE_PERMISSIONS, VIEW_ENDPOINTS, MANAGE_ENDPOINTS)

# The permissions of each fixed role, in an organization that has not migrated to custom roles.
LEGACY: dict[str, tuple[str, ...]] = {
    "admin": _ALL_PERMISSIONS,
    "developer": (*_READ_PERMISSIONS, VIEW_ENDPOINTS),
    "query_endpoints": (),
}
# The permissions of each built-in role, in an organization that has migrated.
SYSTEM: dict[str, tuple[str, ...]] = {
    "Admin": _ALL_PERMISSIONS,
    "Basic Service API Reader": (),
    "Basic Service Reader": (),
    "Billing": ("view-billing", "manage-billing"),
    "Member": (),
    "Organization API Reader": _READ_PERMISSIONS,
    "Service API Admin": (VIEW_ENDPOINTS, MANAGE_ENDPOINTS),
    "Service API Reader": (VIEW_ENDPOINTS,),
    "Service Admin": (),
    "Service Reader": (),
}


def in_full(permission: str) -> str:
    """Expand a permission's short name to the full name that the API uses.

    For example, `view-api-keys` becomes `control-plane:organization:view-api-keys`.
    """
    names_its_resource = ":" in permission  # As in `service:view-query-api-endpoints`.
    if names_its_resource:
        return f"control-plane:{permission}"
    return f"control-plane:organization:{permission}"


def make_role(name: str, permissions: Iterable[str], kind: str = "custom") -> Json:
    """Build a role, in the API's format, that allows these permissions.

    The role's ID is random, so that no client can hard-code it.
    """
    role_id = str(uuid.uuid4())
    policy = {
        "id": str(uuid.uuid4()),
        "roleId": role_id,
        "allowDeny": "ALLOW",
        "permissions": [in_full(permission) for permission in permissions],
        "resources": [f"organization/{ORGANIZATION_ID}"],
    }
    return {"id": role_id, "name": name, "type": kind, "policies": [policy]}


def make_system_roles() -> list[Json]:
    """Build the built-in roles that a new organization starts with."""
    return [make_role(name, permissions, kind="system") for name, permissions in SYSTEM.items()]


def role_grants(role: Json, permission: str) -> bool:
    """Return whether a role in the fake API allows a permission, such as `view-api-keys`."""
    # `SYSTEM` lists the permissions of each built-in role. Prefer that list, because `role` may
    # have been loaded from a file that an older release saved.
    if role["type"] == "system" and role["name"] in SYSTEM:
        return permission in SYSTEM[role["name"]]

    full_name = in_full(permission)
    return any(full_name in policy["permissions"] for policy in role["policies"])
