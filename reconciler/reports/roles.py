"""The list that `keyctl roles` prints."""

from typing import NamedTuple

from reconciler.model.keys import SYSTEM_ROLES, LiveOrganization, Role
from reconciler.planning.roles import RoleResolver, presumed_role


class RoleRow(NamedTuple):
    """One role that a manifest can give to a key."""

    name: str
    id: str | None  # None for a system role that keyctl knows only by its name.
    spelling: str  # What a manifest writes: the name, or the ID if several roles have that name.
    can_manage_keys: bool | None  # None if keyctl cannot read the role's permissions.


class RolesReport(NamedTuple):
    organization_id: str | None
    rows: list[RoleRow]
    is_complete: bool  # False if keyctl may not list the roles, so that some may be missing.


def build_roles_report(live: LiveOrganization) -> RolesReport:
    """List the roles that a manifest can give to keys in this organization, sorted by name."""
    resolver = RoleResolver(live)
    rows = [
        RoleRow(
            name=role.name,
            id=role.id,
            # What to write in a manifest: the name, or the ID if several roles share that name.
            spelling=resolver.spelling(role),
            can_manage_keys=_can_manage_keys(role),
        )
        for role in live.roles
    ]
    if live.roles_hidden:
        # keyctl lacks permission to list roles, so it knows only the roles that it saw on keys. Add
        # ClickHouse's built-in roles, which every organization with custom roles has.
        known_names = {role.name.casefold() for role in live.roles}
        missing_names = [name for name in SYSTEM_ROLES if name.casefold() not in known_names]
        rows += [_system_role_row(name) for name in missing_names]

    rows.sort(key=lambda row: (row.name.casefold(), row.spelling))
    return RolesReport(live.organization_id, rows, is_complete=not live.roles_hidden)


def _can_manage_keys(role: Role) -> bool | None:
    """Return whether a role can manage keys, or None if its permissions are unknown."""
    if not role.is_verified:
        return None
    return role.is_admin


def _system_role_row(name: str) -> RoleRow:
    role = presumed_role(role_id="", name=name)
    return RoleRow(name=name, id=None, spelling=name, can_manage_keys=role.is_admin)
