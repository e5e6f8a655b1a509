"""Resolves the roles that a manifest names. A privilege is never guessed."""

from dataclasses import replace
from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.keys import LEGACY_ROLES, SYSTEM_ROLES, LiveOrganization, Role
from reconciler.model.manifest import DesiredKey
from reconciler.model.references import id_or_placeholder


class ResolvedRoles(NamedTuple):
    roles: frozenset[Role]
    errors: list[Diagnostic]  # One for each role that is unknown or ambiguous.


def presumed_role(role_id: str, name: str) -> Role:
    """Build a role from its ID and name alone, for when keyctl cannot read it from the API.

    `is_verified` says whether keyctl knows what the role permits. That is so for a built-in role,
    but a custom role could permit anything, whatever it is called.
    """
    folded_name = name.casefold()
    is_admin = folded_name == "admin"

    built_in_names = list(SYSTEM_ROLES)
    # The older role model has built-in roles too, such as "developer". A custom role can have the
    # same name, so these count only if the ID matches as well.
    built_in_names += [role.name for role in LEGACY_ROLES if role.id == role_id]
    for built_in_name in built_in_names:
        if built_in_name.casefold() == folded_name:
            return Role(role_id, built_in_name, is_admin=is_admin, is_verified=True)
    return Role(role_id, name, is_admin=is_admin, is_verified=False)


class RoleResolver:
    """Looks up the organization's roles by name or by ID, in any letter case."""

    def __init__(self, live: LiveOrganization) -> None:
        """Index the organization's roles by ID and by name."""
        self._cannot_list_roles = live.is_offline or live.roles_hidden
        self._role_names = sorted({role.name for role in live.roles})

        # A key may hold a role that the organization's list lacks. Only its ID finds such a role.
        self._by_id: dict[str, Role] = {}
        for key in live.keys.values():
            for role in key.settings.roles:
                self._by_id[role.id.casefold()] = role

        # Several roles can share a name.
        self._by_name: dict[str, list[Role]] = {}
        for role in live.roles:
            self._by_id[role.id.casefold()] = role
            self._by_name.setdefault(role.name.casefold(), []).append(role)

    def matches(self, name_or_id: str) -> list[Role]:
        """Return every role that has this name or, failing that, the role that has this ID.

        If keyctl cannot list the organization's roles, it assumes that an unknown role exists, and
        returns a stand-in for it.
        """
        folded = name_or_id.casefold()
        if folded in self._by_name:
            return self._by_name[folded]
        if folded in self._by_id:
            return [self._by_id[folded]]
        if self._cannot_list_roles:
            role_id = id_or_placeholder(folded)  # The real ID is known only if this is a UUID.
            return [presumed_role(role_id, name_or_id)]
        return []

    def spelling(self, role: Role) -> str:
        """Return how a manifest should name the role: by its name if that is unique, else by ID."""
        if self.matches(role.name) == [role]:
            return role.name
        return role.id

    def resolve(self, key: DesiredKey) -> ResolvedRoles:
        """Look up each role that a key declares, and report those that are unknown or ambiguous."""
        roles = set()
        errors = []
        for index, name_or_id in enumerate(key.roles):
            candidates = self.matches(name_or_id)
            if len(candidates) == 1:
                # Keep the name that the manifest uses, since the hash of a plan is made from it.
                roles.add(replace(candidates[0], declared_name=name_or_id.casefold()))
            else:
                message = f"{key.handle}: {self._describe_failed_lookup(name_or_id, candidates)}"
                errors.append(Diagnostic(message, key.location_of("roles", index)))
        return ResolvedRoles(frozenset(roles), errors)

    def _describe_failed_lookup(self, name_or_id: str, candidates: list[Role]) -> str:
        """Explain that a declared role fits several roles or none, and list the choices."""
        if candidates:
            choices = ", ".join(f"{quote(role.id)} ({quote(role.name)})" for role in candidates)
            return f"the role {quote(name_or_id)} is ambiguous. Use one of these IDs: {choices}."

        hint = did_you_mean(name_or_id, self._role_names)
        choices = quote_all(self._role_names) or "none. Check `roleModel`"
        return f"unknown role {quote(name_or_id)}.{hint} The organization's roles: {choices}."
