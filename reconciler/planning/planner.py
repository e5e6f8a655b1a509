"""Manifest, state and live keys in; a plan out."""

from dataclasses import replace
from datetime import datetime

from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.core.text import did_you_mean, quote
from reconciler.model.changes import (
    Change,
    Reason,
    UpdateOld,
)
from reconciler.model.keys import Live, LiveKey, Role, Settings
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.plan import Options, Plan
from reconciler.model.record import Record
from reconciler.model.state import State
from reconciler.planning import adoption, diff, recovery
from reconciler.planning.checks import policy, risks
from reconciler.planning.roles import RoleBook


def assume_live(state: State, organization_id: str | None, now: datetime) -> Live:
    """The organization as the state has it, for planning without the API."""

    def judged(settings: Settings) -> Settings:
        roles = (Role(r.id, r.name, r.name.casefold() == "admin") for r in settings.roles)
        return settings._replace(roles=frozenset(roles))

    keys = [LiveKey(r.id, judged(r.settings), None, r.created_at) for r in state.current().values()]
    keys += [LiveKey(old.id, judged(old.settings)) for _, old in state.old()]
    roles = tuple({role for key in keys for role in key.settings.roles})
    return Live(organization_id, {key.id: key for key in keys}, roles, now, assumed=True)


def make_plan(manifest: Manifest, state: State, live: Live, options: Options) -> Plan:
    """Raises Refused where some key cannot be planned at all. Guards are checked afterwards."""
    return _Planner(manifest, state, live, options).plan()


class _Planner:
    def __init__(self, manifest: Manifest, state: State, live: Live, options: Options) -> None:
        self.manifest, self.stored, self.live, self.options = manifest, state, live, options
        self.desired = {} if options.destroy else manifest.keys
        self.roles = RoleBook(live)
        self.owners = state.owners()
        self.moves, faults = adoption.moves(self.desired, state)
        self.found = [*manifest.warnings, *faults]
        self.refreshed = state.copy()
        for handle, old in state.old():
            if old.id not in live.keys:
                self.refreshed.step(handle, Keyring.drop, old.id)
        self.state = self.refreshed.copy()  # With the moves made.
        for handle, source in self.moves.items():
            self.state.move(source, handle)
        self.cut_off = recovery.cut_off(self.state, live)

    def plan(self) -> Plan:
        for handle in sorted(self.options.replace - self.desired.keys()):
            hint = did_you_mean(handle, self.desired)
            self.found.append(Diagnostic(f"--replace: no key {quote(handle)} is declared.{hint}"))
        if self.desired and not self.live.assumed:
            self.found += policy.unknown_roles(self.manifest.policy, self.roles)
        only, changes = self.options.only, list[Change]()
        removal = Reason.DECLARED if self.options.destroy else Reason.UNDECLARED
        for handle in sorted({*self.desired, *self.state.handles()}):
            if only is not None and handle not in only:
                continue
            if key := self.desired.get(handle):
                changes += self._declared(key)
            else:
                changes += diff.undeclared(handle, self.state[handle], self.live, removal)
        if errors_in(self.found):
            raise Refused(self.found)
        pending, doubts = recovery.plan(self.state, self.live, changes, only)
        assessed = (
            replace(change, risks=tuple(risks.assess(change, self.state[change.handle], self.live)))
            for change in changes
        )
        found, states = (*self.found, *doubts), (self.stored, self.refreshed)
        return Plan(tuple(assessed), tuple(pending), found, self.options, self.live, *states)

    def _declared(self, key: DesiredKey) -> list[Change]:
        roles, faults = self.roles.resolve(key)
        self.found += faults
        wanted, ring = diff.wanted_record(key, roles), self.state[key.handle]
        arrival = self._arrival(key, wanted)
        if arrival and arrival.before is None:  # An import, planned offline.
            return [arrival]
        handle = diff.Declared(key, wanted, ring, arrival, self.live)
        new_key = handle.new_key(key.handle in self.options.replace, key.handle in self.cut_off)
        staying = None if new_key else handle.current
        born = staying.created_at if staying else None
        self.found += policy.resolved_breaches(self.manifest.policy, key, roles, born)
        if key.hash_data and ring.current and not handle.current:
            message = f"{key.handle}: this brings back the very credential that someone deleted."
            self.found.append(warning(message, key.at("hashData")))
        old = [handle.old_key(old, new_key) for old in ring.old]
        early = [change for change in old if change.reason is not Reason.OVERLAP_CUT]
        late = [change for change in old if change.reason is Reason.OVERLAP_CUT]
        first = handle.in_place(staying) if staying else arrival
        return [c for c in (first, *early, new_key, *late) if c and not self._noted(c)]

    def _arrival(self, key: DesiredKey, wanted: Record) -> Change | None:
        """The move or import that brings an existing key under this handle, and nothing more."""
        record = self.state[key.handle].current
        if record and key.handle in self.moves:
            present = diff.as_live(record, self.live) or record
            return adoption.move(key, present, self.moves[key.handle])
        change, faults = adoption.adopt(key, wanted, record, self.owners, self.live)
        self.found += faults
        return change

    def _noted(self, change: Change) -> bool:
        """Put an idle change on record without a request, and say whether it was one."""
        if change.after is None or not diff.is_idle(change):
            return False
        handle, after = self.owners[change.after.id], change.after
        if isinstance(change, UpdateOld):
            self.refreshed.step(handle, Keyring.record_old, after.id, after.settings)
        else:
            self.refreshed.step(handle, Keyring.record, after)
        return True
