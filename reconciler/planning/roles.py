"""Resolves the roles that a manifest names. A privilege is never guessed."""

from dataclasses import replace

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.keys import LEGACY_ROLES, SYSTEM_ROLES, LiveOrganization, Role
from reconciler.model.manifest import DesiredKey
from reconciler.model.references import id_or_placeholder


def presumed_role(role_id: str, name: str) -> Role:
    """A role that cannot be read. Only a system role's name says what it permits."""
    known = (*SYSTEM_ROLES, *(role.name for role in LEGACY_ROLES if role.id == role_id))
    fixed = next((each for each in known if each.casefold() == name.casefold()), None)
    return Role(role_id, fixed or name, name.casefold() == "admin", is_verified=fixed is not None)


class RoleResolver:
    def __init__(self, live: LiveOrganization) -> None:
        self._hidden = live.is_offline or live.roles_hidden
        held = (role for key in live.keys.values() for role in key.settings.roles)
        self._by_id = {role.id.casefold(): role for role in (*held, *live.roles)}
        self._by_name: dict[str, list[Role]] = {}
        for role in live.roles:
            self._by_name.setdefault(role.name.casefold(), []).append(role)
        self._names = sorted({role.name for role in live.roles})

    def matches(self, written: str) -> list[Role]:
        folded = written.casefold()
        if folded in self._by_name:
            return self._by_name[folded]
        if folded in self._by_id:
            return [self._by_id[folded]]
        return [presumed_role(id_or_placeholder(folded), written)] if self._hidden else []

    def spelling(self, role: Role) -> str:
        """The role's name if that finds it, else its ID."""
        return role.name if self.matches(role.name) == [role] else role.id

    def resolve(self, key: DesiredKey) -> tuple[frozenset[Role], list[Diagnostic]]:
        roles, faults = set(), []
        for index, written in enumerate(key.roles):
            found = self.matches(written)
            if len(found) == 1:
                roles.add(replace(found[0], declared_name=written.casefold()))
            else:
                message = f"{key.handle}: {self._complaint(written, found)}"
                faults.append(Diagnostic(message, key.location_of("roles", index)))
        return frozenset(roles), faults

    def _complaint(self, written: str, found: list[Role]) -> str:
        if found:
            choices = ", ".join(f"{quote(role.id)} ({quote(role.name)})" for role in found)
            return f"the role {quote(written)} is ambiguous. Use one of these IDs: {choices}."
        hint = did_you_mean(written, self._names)
        choices = quote_all(self._names) or "none. Check `roleModel`"
        return f"unknown role {quote(written)}.{hint} The organization's roles: {choices}."
