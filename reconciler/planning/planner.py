"""Manifest, state and live keys in; a plan out."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.core.text import did_you_mean, quote
from reconciler.model.changes import (
    Action,
    Change,
    Forget,
    Reason,
    UpdateOld,
)
from reconciler.model.credential import Receipt
from reconciler.model.keys import Live, LiveKey, Settings
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.plan import Hold, Options, Plan, Rotations
from reconciler.model.record import Record
from reconciler.model.state import State
from reconciler.planning import adoption, bindings, diff, recovery, revocation, schedule
from reconciler.planning.checks import policy, risks
from reconciler.planning.roles import RoleBook, presumed


def assume_live(state: State, organization_id: str | None, now: datetime) -> Live:
    """The organization as the state has it, for planning without the API."""

    def judged(settings: Settings) -> Settings:
        roles = (presumed(role.id, role.name) for role in settings.roles)
        return settings._replace(roles=frozenset(roles))

    keys = [LiveKey(r.id, judged(r.settings), None, r.created_at) for r in state.current().values()]
    keys += [LiveKey(old.id, judged(old.settings)) for _, old in state.old()]
    roles = tuple({role for key in keys for role in key.settings.roles})
    return Live(organization_id, {key.id: key for key in keys}, roles, now, assumed=True)


def make_plan(manifest: Manifest, state: State, live: Live, options: Options) -> Plan:
    """Raises Refused where some key cannot be planned at all. Guards are checked afterwards."""
    return _Planner(manifest, state, live, options).plan()


def refresh(manifest: Manifest, state: State, live: Live) -> State:
    """The state, with what can be put on record without any change."""
    refreshed = state.copy()
    refreshed.revoked |= revocation.revoked_hashes(state, live)
    for handle, old in state.old():
        if old.id not in live.keys:
            refreshed.step(handle, Keyring.drop, old.id)
    for handle, gone in state.current().items():
        if gone.id not in live.keys:
            refreshed.step(
                handle, Keyring.record, bindings.with_former_bindings(gone, live.endpoints)
            )
    for key in manifest.keys.values():
        handle = key.handle if state[key.handle].current else key.moved_from or ""
        # Version 1 of the state has no schedule, so the manifest's is taken to be the applied one.
        if (record := refreshed[handle].current) and record.schedule is None:
            receipt = Receipt(imported=True) if record.id == key.import_id else record.receipt
            upgraded = record._replace(schedule=key.schedule, receipt=receipt)
            refreshed.step(handle, Keyring.record, upgraded)
    return refreshed


def ignores_endpoints(manifest: Manifest, state: State, handle: str) -> bool:
    if key := manifest.keys.get(handle):
        return key.ignores_endpoints
    record = state[handle].current
    return bool(record and record.ignores_endpoints)


class _Planner:
    def __init__(self, manifest: Manifest, state: State, live: Live, options: Options) -> None:
        self.manifest, self.stored, self.live, self.options = manifest, state, live, options
        declared = {} if options.destroy else manifest.keys
        self.desired = {h: adoption.as_released(k, state[h].current) for h, k in declared.items()}
        self.covered = {h: key for h, key in self.desired.items() if options.covers(h)}
        self.only_rotations = options.rotations is Rotations.ONLY
        self.roles = RoleBook(live)
        self.owners = state.owners()
        self.moves, faults = adoption.moves({} if self.only_rotations else self.covered, state)
        self.found = [*manifest.warnings, *faults, *policy.advice(self.covered.values(), live.now)]
        self.refreshed = refresh(manifest, state, live)
        self.state = self.refreshed.copy()  # With the moves made.
        for handle, source in self.moves.items():
            self.state.move(source, handle)
        unfinished = revocation.of_unfinished(self.state, live)
        self.asked = diff.Asked(live, options, unfinished, self.state.revoked)

    def plan(self) -> Plan:
        self._check_options()
        if self.desired and not self.live.assumed:
            self.found += policy.unknown_roles(self.manifest.policy, self.roles)
        steps: list[Change | Hold] = []
        for handle in filter(self.options.covers, sorted({*self.desired, *self.state.handles()})):
            steps += self._scheduled(handle) if self.only_rotations else self._applied(handle)
        if errors_in(self.found):
            raise Refused(self.found)
        changes = [self._assessed(step) for step in steps if isinstance(step, Change)]
        holds = tuple(step for step in steps if isinstance(step, Hold))
        held = {hold.handle for hold in holds if hold.action is Action.REPLACE}
        pending, doubts = recovery.plan(
            self.state, self.live, changes, lambda h: self.options.covers(h) and h not in held
        )
        found, basis = (*self.found, *doubts), (self.live, self.stored, self.refreshed)
        handles = {*self.manifest.keys, *self.state.handles()}
        ignoring = frozenset(h for h in handles if ignores_endpoints(self.manifest, self.state, h))
        plan = Plan(tuple(changes), tuple(pending), found, self.options, *basis, holds=holds)
        return replace(plan, ignoring_endpoints=ignoring)

    def _check_options(self) -> None:
        known = {*self.manifest.keys, *self.stored.handles(), *self.manifest.forget}
        for flag, given, choices in (
            ("--replace", self.options.replace, {*self.desired}),
            ("--target", self.options.targets, known),
        ):
            for handle in sorted(given - choices):
                hint = did_you_mean(handle, choices)
                self.found.append(Diagnostic(f"{flag}: no key {quote(handle)} is declared.{hint}"))
        for handle, key in self.desired.items():
            left_out = not self.options.covers(handle) and not self.only_rotations
            if left_out and key.moved_from in self.options.targets:
                message = f"--target: {key.moved_from} is moving to {handle}. Target that instead."
                self.found.append(Diagnostic(message, key.at("movedFrom")))

    def _assessed(self, change: Change) -> Change:
        ring = self.state[change.handle]
        ignored = ignores_endpoints(self.manifest, self.state, change.handle)
        change = bindings.planned(change, ring, self.live.endpoints, ignored)
        return replace(change, risks=tuple(risks.assess(change, ring, self.live)))

    def _wanted(self, key: DesiredKey) -> tuple[Record, list[Diagnostic]]:
        roles, faults = self.roles.resolve(key)
        bound, doubts = bindings.resolve(key, self.state[key.handle].current, self.live.endpoints)
        if key.handle in self.options.replace or key.state == "disabled":
            # No endpoint holds up a revocation.
            doubts = [doubt._replace(severity="warning") for doubt in doubts]
        return diff.wanted_record(key, roles, bound), faults + doubts

    def _scheduled(self, handle: str) -> list[Change | Hold]:
        ring, declared, faults = self.state[handle], None, list[Diagnostic]()
        if key := self.desired.get(handle):
            wanted, faults = self._wanted(key)
            faults += policy.breaches(self.manifest.policy, [key], self.live.now)
            faults = faults or list(
                policy.resolved_breaches(self.manifest.policy, key, wanted.settings.roles, None)
            )
            declared = diff.Declared(key, wanted, ring, None, self.asked)
        return schedule.plan_handle(handle, ring, declared, faults, self.live)

    def _applied(self, handle: str) -> Iterable[Change]:
        ring = self.state[handle]
        if key := self.desired.get(handle):
            return self._declared(key)
        if handle not in self.manifest.forget:
            removal = Reason.DECLARED if self.options.destroy else Reason.UNDECLARED
            return diff.undeclared(handle, ring, self.live, removal)
        if ring.pending and ring.pending.may_serve:
            message = (
                f"forget: {handle} has an interrupted create, whose key may be in use. Apply with "
                "its block first, and then forget it."
            )
            self.found.append(Diagnostic(message))
        kept = ring.current or next((Record(*old[:2]) for old in ring.old), None)
        return [Forget(handle, kept, None, Reason.FORGOTTEN)] if kept else []

    def _declared(self, key: DesiredKey) -> list[Change]:
        wanted, faults = self._wanted(key)
        self.found += faults
        ring, roles = self.state[key.handle], wanted.settings.roles
        arrival = self._arrival(key, wanted)
        if arrival and arrival.before is None:  # An import, planned offline.
            return [arrival]
        handle = diff.Declared(key, wanted, ring, arrival, self.asked)
        new_key = handle.new_key()
        staying = None if new_key else handle.current
        born = staying.created_at if staying else None
        self.found += policy.resolved_breaches(self.manifest.policy, key, roles, born)
        old = list(handle.old_keys(new_key))
        early = [change for change in old if change.reason is not Reason.OVERLAP_CUT]
        late = [change for change in old if change.reason is Reason.OVERLAP_CUT]
        if staying:
            first = [handle.in_place(staying)]
        else:
            first = [*filter(None, [arrival]), *handle.disabling(self._in_service(ring))]
        return [c for c in (*first, *early, new_key, *late) if c and not self._noted(c)]

    def _in_service(self, ring: Keyring) -> Iterable[LiveKey]:
        """The keys of the handle's unfinished creates that someone may be using."""
        for intent, key, *_ in recovery.claims(self.state, self.live) if ring.creates else ():
            if key and intent.may_serve and intent in ring.creates:
                yield key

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
