"""Resolves the roles that a manifest names. A privilege is never guessed."""

from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, quote, quote_all
from reconciler.model.keys import Live, Role
from reconciler.model.manifest import DesiredKey


class RoleBook:
    def __init__(self, live: Live) -> None:
        self._assumed = live.assumed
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
        # Offline, a role that the state has never seen is taken at its word.
        return [Role(written, written, folded == "admin")] if self._assumed else []

    def spelling(self, role: Role) -> str:
        """The role's name if that finds it, else its ID."""
        return role.name if self.matches(role.name) == [role] else role.id

    def resolve(self, key: DesiredKey) -> tuple[frozenset[Role], list[Diagnostic]]:
        roles, faults = set(), []
        for index, written in enumerate(key.roles):
            found = self.matches(written)
            if len(found) == 1:
                roles.add(found[0])
            else:
                message = f"{key.handle}: {self._complaint(written, found)}"
                faults.append(Diagnostic(message, key.at("roles", index)))
        return frozenset(roles), faults

    def _complaint(self, written: str, found: list[Role]) -> str:
        if found:
            choices = ", ".join(f"{quote(role.id)} ({quote(role.name)})" for role in found)
            return f"the role {quote(written)} is ambiguous. Use one of these IDs: {choices}."
        hint = did_you_mean(written, self._names)
        choices = quote_all(self._names) or "none. Check `roleModel`"
        return f"unknown role {quote(written)}.{hint} The organization's roles: {choices}."
