"""Manifest, state and live keys in; a plan out.

A draft has every change. It shows what else is worth reading, and `complete` adds what follows.
"""

from dataclasses import replace

from reconciler.core.errors import Diagnostic, Refused, errors_in, warning
from reconciler.core.text import did_you_mean, quote, sanitize
from reconciler.model.changes import Change, NewKey, Origin, Reason, Replace, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import (
    adoption,
    bindings,
    contradictions,
    diff,
    filters,
    old_keys,
    recovery,
    removal,
)
from reconciler.planning.checks import policy, risks
from reconciler.planning.diff import Diff
from reconciler.planning.prior import build_prior_state
from reconciler.planning.roles import RoleResolver
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Hold, Plan


def make_plan(
    manifest: Manifest, state: State, live: LiveOrganization, options: PlanOptions
) -> Plan:
    """For a `live` that needs nothing more. Guards are checked afterwards."""
    return complete(draft(manifest, state, live, options), live)


def draft(manifest: Manifest, state: State, live: LiveOrganization, options: PlanOptions) -> Plan:
    """`live` needs the services that keys name, and `own` only where a key awaits its successor."""
    return _Planner(manifest, state, live, options).plan()


def complete(plan: Plan, live: LiveOrganization) -> Plan:
    """The draft with its bindings and its risks."""
    changes = []
    for change in plan.changes:
        ring = plan.prior[change.handle]
        if change.handle not in plan.handles_ignoring_endpoints:
            change = bindings.with_binding_changes(change, ring, live)
        if isinstance(change, Replace) and change.before.id in live.running_key_ids:
            change = replace(
                change, old_key_settings=change.before.settings
            )  # It is the way back in.
        changes.append(replace(change, risks=tuple(risks.find_risks(change, ring, live))))
    refreshed = plan.state_to_save.copy()
    for handle, gone in refreshed.current_keys().items():
        if gone.id not in live.keys:
            refreshed.transition(
                handle, Keyring.set_current, bindings.with_former_bindings(gone, live.endpoints)
            )
    return replace(plan, changes=tuple(changes), live=live, state_to_save=refreshed)


class _Planner:
    def __init__(
        self, manifest: Manifest, state: State, live: LiveOrganization, options: PlanOptions
    ) -> None:
        self.manifest, self.stored, self.live, self.options = manifest, state, live, options
        self.only_rotations = options.kind.only_rotates
        declared = {} if options.destroy else manifest.keys
        covered = {handle: key for handle, key in declared.items() if options.covers(handle)}
        moves, faults = adoption.find_moves({} if self.only_rotations else covered, state)
        self.prior, self.refreshed = build_prior_state(
            manifest, state, live, moves, options.replace
        )
        self.desired = {
            handle: adoption.with_literal_placeholders(key, self.prior[handle].current)
            if manifest.trusts_its_state
            else key
            for handle, key in declared.items()
        }
        self.roles, self.owners = RoleResolver(live), self.prior.state.handles_by_key_id()
        self.found = [
            *manifest.warnings,
            *faults,
            *policy.warn_about_fixed_expiry(covered.values(), live.now),
        ]
        self.outdated: list[Diagnostic] = []
        self.holds: list[Hold] = []
        self.recovering: set[str] = set()

    def plan(self) -> Plan:
        self._check_options()
        if self.desired and not self.live.is_offline:
            self.found += policy.warn_about_unknown_roles(self.manifest.policy, self.roles)
        handles = sorted({*self.desired, *self.prior.state.handles()})
        changes = [change for handle in handles for change in self._changes(handle)]
        faults = tuple(self.found) if errors_in(self.found) else ()
        new_keys = [change for change in changes if isinstance(change, NewKey)]
        recoveries, unsure = recovery.plan_recoveries(
            self.prior, self.live, new_keys, self.recovering
        )
        return Plan(
            changes=tuple(changes),
            recoveries=tuple(recoveries),
            diagnostics=(*self.found, *self.outdated, *unsure),
            options=self.options,
            live=self.live,
            prior=self.prior,
            stored_state=self.stored,
            state_to_save=self.refreshed,
            planning_errors=faults,
            holds=tuple(self.holds),
            handles_ignoring_endpoints=frozenset(filter(self._ignores_endpoints, handles)),
        )

    def _check_options(self) -> None:
        known = {*self.manifest.keys, *self.stored.handles(), *self.manifest.forget}
        slips = []
        for flag, given, choices in (
            ("--replace", self.options.replace, {*self.desired}),
            ("--target", self.options.targets, known),
        ):
            for handle in sorted(given - choices):
                hint = did_you_mean(handle, choices)
                slips.append(Diagnostic(f"{flag}: no key {quote(handle)} is declared.{hint}"))
        for handle, key in self.desired.items():
            left_out = not self.options.covers(handle) and not self.only_rotations
            if left_out and key.moved_from in self.options.targets:
                message = f"--target: {key.moved_from} is moving to {handle}. Target that instead."
                slips.append(Diagnostic(message, key.location_of("movedFrom")))
        for handle in (
            sorted(self.options.replace - self.options.targets) if self.options.targets else ()
        ):
            slips.append(
                Diagnostic(f"--replace {quote(handle)} needs a --target for that handle too.")
            )
        if slips:
            raise Refused([*self.found, *slips])

    def _ignores_endpoints(self, handle: str) -> bool:
        key = self.manifest.keys.get(handle) or self.prior[handle].current
        return bool(key and key.ignores_endpoints)

    def _changes(self, handle: str) -> list[Change]:
        """This run's part of the handle's plan."""
        key, ring = self.desired.get(handle), self.prior[handle]
        unproven = self._unproven(handle)
        timed = (old_keys.due_change(handle, old, self.prior, self.live) for old in ring.old_keys)
        due: list[Change] = [change for change in timed if change]
        revoked = [change for change in due if change.reason is Reason.REVOKED]
        target = self.manifest.declared_handle(handle)
        if unproven:
            revoked = []
        if not self.options.covers(handle):
            if ring.cause is Cause.REPLACE and self.options.reviewed_handles is None:
                message = f"{handle}: its --replace did not finish, and is left out. To finish it, "
                self.found.append(warning(f"{message}run `keyctl apply --target {target}`."))
            return revoked
        newer = self.prior.newer_keys.get(handle)
        is_adopted = newer and key and key.import_id == newer.id and not self.only_rotations
        if newer and ring.current and not (is_adopted or handle in self.manifest.forget):
            fact, remedy = contradictions.describe_outdated_state(handle, ring.current, newer)
            self.outdated.append(Diagnostic(f"{handle}: {fact}. {remedy}").for_handles(handle))
            return revoked
        whole, faults = self._declared(key) if key else self._undeclared(handle, due, revoked)
        if self.only_rotations:
            obstacle = " ".join(fault.message for fault in errors_in(faults)) or whole.obstacle
            whole = whole._replace(obstacle=obstacle)
            changes, holds = filters.only_rotations(
                handle, whole, self.manifest, self.prior, self.live
            )
            if unproven and (changes or self.prior.create_matches_for(handle)):
                self.holds.append(filters.unproven(handle, unproven, target))
                return []
            self.holds += holds
        else:
            is_whole = not self.options.kind.leaves_out_rotations
            changes = whole.changes if is_whole else filters.without_rotations(whole)
            changes = filters.for_review(changes) if unproven else changes
            faults += self._lifetime_breaches(key, changes) if key else []
            self.found += [fault.for_handles(handle) for fault in faults]
            if errors_in(faults):
                return revoked
        is_left_out = whole.new_key and whole.new_key not in changes
        if not (is_left_out or (self.only_rotations and ring.pending_create and not whole.new_key)):
            self.recovering.add(handle)
        return [change for change in changes if not self._noted(change)]

    def _unproven(self, handle: str) -> list[str]:
        key = self.manifest.keys.get(handle)
        found = contradictions.unproven_key_ids(
            handle, key.name if key else None, self.prior, self.live
        )
        return [] if self.manifest.trusts_its_state else list(found)

    def _undeclared(
        self, handle: str, due: list[Change], revoked: list[Change]
    ) -> tuple[Diff, list[Diagnostic]]:
        faults: list[Diagnostic] = []
        if handle in self.manifest.forget:
            changes, faults = removal.plan_forget(handle, self.prior, self.live)
        else:
            reason = Reason.DECLARED if self.options.destroy else Reason.UNDECLARED
            ended = [change.before for change in revoked]
            deletes = removal.plan_deletes(handle, self.prior, self.live, reason)
            changes = [change for change in deletes if change.before not in ended]
        obstacle = "the manifest no longer declares it, and that edit is not applied."
        return Diff([*revoked, *changes], due, obstacle), faults

    def _declared(self, key: DesiredKey) -> tuple[Diff, list[Diagnostic]]:
        wanted, faults = self._wanted(key)
        ring = self.prior[key.handle]
        arrival: Change | None = None
        if ring.current and key.handle in self.prior.moves:
            arrival = adoption.plan_move(key, ring.current, self.prior.moves[key.handle])
            if ring.current.pending_merge and ring.cause is not Cause.REPLACE:
                message = f"{key.handle}: its file is not on the main branch, so it cannot move. "
                message += f"First merge {sanitize(ring.current.pending_merge)}."
                faults.append(Diagnostic(message, key.location_of("movedFrom")))
        elif not self.only_rotations:
            is_newer = key.handle in self.prior.newer_keys
            imported, found = adoption.plan_import(
                key, wanted, ring.current, self.owners, self.live, is_newer
            )
            if imported and imported.before is None:  # Planned offline.
                return Diff([imported], []), faults + found
            arrival, faults = imported, faults + found
        whole = diff.Declared(key, wanted, self.prior, self.live, self.options).diff(arrival)
        is_stuck = self.only_rotations and (whole.obstacle or errors_in(faults))
        if is_stuck and ring.cause is Cause.REPLACE and ring.current:
            # A revocation waits for no edit. The new key is made as the last one was applied.
            applied = diff.as_declared(self.prior.last_applied[ring.current.id])
            drift = {*applied.settings.differing_fields(ring.current.settings)}
            is_proven = self.manifest.trusts_its_state or not drift & {"roles", "ipAccessList"}
            if is_proven and applied.destinations and applied.has_same_destinations(wanted):
                applied = applied._replace(destinations=wanted.destinations)
                return diff.Declared(key, applied, self.prior, self.live, self.options).diff(
                    None
                ), []
        return whole, faults

    def _wanted(self, key: DesiredKey) -> tuple[KeyRecord, list[Diagnostic]]:
        ring, rules = self.prior[key.handle], self.manifest.policy
        roles, faults = self.roles.resolve(key)
        applied = self.prior.last_applied[ring.current.id] if ring.current else None
        bound, unbound = bindings.resolve_declared_endpoints(key, applied, self.live.endpoints)
        is_revoked = ring.cause is Cause.REPLACE or key.handle in self.options.replace
        if is_revoked or key.state == "disabled":  # No endpoint holds up a revocation.
            unbound = [fault._replace(severity="warning") for fault in unbound]
        breaches = list(policy.find_breaches(rules, [key], self.live.now))
        breaches = breaches or list(policy.role_breaches(rules, key, roles))
        return diff.wanted_record(key, roles, bound), faults + unbound + breaches

    def _lifetime_breaches(self, key: DesiredKey, changes: list[Change]) -> list[Diagnostic]:
        if not changes or any(isinstance(change, NewKey) for change in changes):
            return []
        born = changes[0].after.created_at if changes[0].after else None
        return list(policy.lifetime_breaches(self.manifest.policy, key, born))

    def _noted(self, change: Change) -> bool:
        """Put an idle change on record without a request, and say whether it was one."""
        if change.after is None or change.origin is not Origin.MANIFEST or not diff.is_idle(change):
            return False
        handle, after = self.prior.moves.get(change.handle, change.handle), change.after
        if not isinstance(change, UpdateOld):
            self.refreshed.transition(handle, Keyring.set_current, after)
        elif after.settings == self.live.keys[after.id].settings:  # Else another change sets it.
            self.refreshed.transition(handle, Keyring.update_old_key, after.id, after.settings)
        return True
