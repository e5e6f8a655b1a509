"""Manifest, state and live keys in; a plan out."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from reconciler.clock import format_time
from reconciler.errors import Diagnostic, Refused, errors_in, warning
from reconciler.model.keys import Live, LiveKey, Role, Settings
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.plan import Action, Change, Options, Plan
from reconciler.model.state import Record, State
from reconciler.planning import adoption, policy, recoveries, risks, rotation
from reconciler.planning.roles import RoleBook
from reconciler.text import did_you_mean, quote


def assume_live(state: State, organization_id: str | None, now: datetime) -> Live:
    """The organization as the state has it, for planning without the API."""

    def judged(settings: Settings) -> Settings:
        roles = (Role(r.id, r.name, r.name.casefold() == "admin") for r in settings.roles)
        return settings._replace(roles=frozenset(roles))

    keys = [LiveKey(r.id, judged(r.settings), None, r.created_at) for r in state.keys.values()]
    keys += [LiveKey(key_id, judged(old.settings)) for key_id, old in state.old.items()]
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
        self.refreshed = state.copy()
        self.found: list[Diagnostic] = list(manifest.warnings)
        self.moves, faults = adoption.moves(self.desired, state)
        self.found += faults
        self.state = state.copy()  # With the moves made.
        for handle, source in self.moves.items():
            self.state.move(source, handle)
        self.cut_off = recoveries.cut_off(self.state, live)

    def plan(self) -> Plan:
        for handle in sorted(self.options.replace - self.desired.keys()):
            hint = did_you_mean(handle, self.desired)
            self.found.append(Diagnostic(f"--replace: no key {quote(handle)} is declared.{hint}"))
        if self.desired and not self.live.assumed:
            self.found += policy.unknown_roles(self.manifest.policy, self.roles)
        only, changes = self.options.only, list[Change]()
        for handle in sorted({*self.desired, *self.state.owners().values()}):
            if only is None or handle in only:
                key = self.desired.get(handle)
                changes += self._declared(key) if key else self._undeclared(handle)
        if errors_in(self.found):
            raise Refused(self.found)
        pending, doubts = recoveries.plan(self.state, self.live, changes, only)
        return Plan(
            tuple(c._replace(risks=tuple(risks.assess(c, self.state, self.live))) for c in changes),
            tuple(pending),
            (*self.found, *doubts),
            self.options,
            self.live,
            self.stored,
            self.refreshed,
        )

    def _as_live(self, record: Record) -> Record:
        key = self.live.keys[record.id]
        outside = not key.settings.enabled and (record.settings.enabled or record.disabled_outside)
        created_at = key.created_at or record.created_at
        return record._replace(
            settings=key.settings, created_at=created_at, disabled_outside=outside
        )

    def _undeclared(self, handle: str) -> Iterator[Change]:
        reason = "" if self.options.destroy else "it is no longer in the manifest"
        for key in self._live_old_keys(handle):
            yield Change(handle, Action.DELETE, Record(key.id, key.settings), None, reason, True)
        if record := self.state.keys.get(handle):
            if record.id in self.live.keys:
                yield Change(handle, Action.DELETE, self._as_live(record), None, reason)
            else:
                yield Change(handle, Action.DELETE, record, None, "it is already gone")

    def _declared(self, key: DesiredKey) -> list[Change]:
        roles, faults = self.roles.resolve(key)
        self.found += faults
        wanted = Record(
            "",
            Settings(key.name, roles, key.state, key.expire_at, key.access),
            prevent_destroy=key.prevent_destroy,
            expire_after=key.expire_after,
            trigger=key.rotation.trigger if key.rotation else None,
            destination=key.destination,
            hashed=key.hash_data.mark() if key.hash_data else None,
        )
        arrival = self._arrival(key, wanted)
        if arrival and arrival.before is None:  # An import, planned offline.
            return [arrival]
        recorded = self.state.keys.get(key.handle)
        current = None
        if (record := arrival.after if arrival else recorded) and record.id in self.live.keys:
            current = self._as_live(record)
        making = self._making(key, current, wanted)
        staying = None if making or not current else current.created_at
        self.found += policy.resolved_breaches(self.manifest.policy, key, roles, staying)
        early, late = self._old_key_changes(key.handle, wanted.settings, making)
        if making or current is None:
            return [*filter(None, (arrival, *early, making, *late))]
        after = self._in_place(key, current, wanted, record or current)
        update = arrival or Change(key.handle, Action.UPDATE, current, None)
        reenables = current.disabled_outside and after.settings.enabled
        update = update._replace(after=after, reenables=reenables)
        if arrival or after._replace(disabled_outside=current.disabled_outside) != current:
            return [update, *early]
        self.refreshed.keys[key.handle] = after
        return early

    def _arrival(self, key: DesiredKey, wanted: Record) -> Change | None:
        """The move or import that brings an existing key under this handle, and nothing more."""
        record = self.state.keys.get(key.handle)
        if record and key.handle in self.moves:
            present = self._as_live(record) if record.id in self.live.keys else record
            return adoption.move(key, present, self.moves[key.handle])
        change, faults = adoption.adopt(key, wanted, record, self.owners, self.live)
        self.found += faults
        return change

    def _making(self, key: DesiredKey, current: Record | None, wanted: Record) -> Change | None:
        handle = key.handle
        on_demand = handle in self.options.replace
        change = Change(
            handle, Action.REPLACE, current, wanted, on_demand=on_demand, hash_data=key.hash_data
        )
        cut_off = bool(current and current.disabled_outside) or handle in self.cut_off
        if current is None:
            reason = "it was deleted outside keyctl" if handle in self.state.keys else ""
            if reason and key.hash_data:
                message = f"{handle}: this brings back the very credential that someone deleted."
                self.found.append(warning(message, key.at("hashData")))
            overlap = timedelta() if on_demand or key.hash_data else rotation.overlap_of(key)
            change = change._replace(action=Action.CREATE, reason=reason, overlap=overlap)
        elif on_demand:
            change = change._replace(reason="--replace asks for it")
        elif cause := rotation.cause(key, current, wanted, self.state, self.live.now):
            left = rotation.retired(current.settings, wanted.settings, None, self.live.now)
            change = change._replace(**cause._asdict(), left=left if cause.overlap else None)
        else:
            return None
        # A new credential that someone asked for is the answer to a leak, and needs no consent.
        answers_leak = on_demand or bool(current and current.hashed != wanted.hashed)
        return change._replace(reenables=cut_off and wanted.settings.enabled and not answers_leak)

    def _in_place(self, key: DesiredKey, current: Record, wanted: Record, record: Record) -> Record:
        settings = wanted.settings
        if key.expire_after:
            # The date that was set at creation stands, so that a second's difference is no change.
            recorded = self.state.keys.get(key.handle, record)
            pinned = recorded.id == current.id and recorded.expire_after == key.expire_after
            computed = (current.created_at or self.live.now) + key.expire_after
            expire_at = recorded.settings.expire_at if pinned else None
            settings = settings._replace(expire_at=expire_at or computed)
        return wanted._replace(
            id=current.id,
            settings=settings,
            created_at=current.created_at,
            disabled_outside=current.disabled_outside and not settings.enabled,
        )

    def _live_old_keys(self, handle: str) -> Iterator[LiveKey]:
        for key_id in self.state.old_keys(handle):
            if key_id in self.live.keys:
                yield self.live.keys[key_id]
            else:
                del self.refreshed.old[key_id]
                del self.state.old[key_id]

    def _old_key_changes(
        self, handle: str, wanted: Settings, making: Change | None
    ) -> tuple[list[Change], list[Change]]:
        """Those that can happen now, and those that wait for the new key."""
        early, late, now = [], [], self.live.now
        for key in self._live_old_keys(handle):
            before, until = Record(key.id, key.settings), self.state.old[key.id].until
            delete = Change(handle, Action.DELETE, before, None, old_key=True)
            settings = rotation.retired(key.settings, wanted, until, now)
            if until and (until <= now or key.settings.expired(now)):
                ended = format_time(min(until, key.settings.expire_at or until))
                early.append(delete._replace(reason=f"its overlap ended on {ended}"))
            elif not until and not making:
                early.append(delete._replace(reason="the replacement that made it is not wanted"))
            elif until and making and not making.overlap:
                late.append(delete._replace(reason="the replacement cuts its overlap short"))
            elif settings != key.settings:
                after = before._replace(settings=settings)
                early.append(delete._replace(action=Action.UPDATE, after=after))
            else:
                self.refreshed.old[key.id] = self.refreshed.old[key.id]._replace(settings=settings)
        return early, late
