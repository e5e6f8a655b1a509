"""Builders for records, keyrings and plans, for tests that need neither a manifest nor a server."""

from datetime import UTC, datetime, timedelta

from reconciler.model.addresses import Access
from reconciler.model.keys import Live, LiveKey, Role, Settings
from reconciler.model.lifecycle import Intent, Stage
from reconciler.model.plan import Plan
from reconciler.model.prior import Prior
from reconciler.model.record import Record
from reconciler.model.state import State

NOW = datetime(2031, 6, 1, tzinfo=UTC)
DAY = timedelta(days=1)
ORGANIZATION = "org"
MEMBER = Role("m", "Member")
SETTINGS = Settings("a", frozenset([MEMBER]), "enabled", None, frozenset([Access("10.0.0.1")]))


def key_record(key_id, settings=SETTINGS, **fields):
    return Record(key_id, settings, NOW - DAY, **fields)


def live_key(key_id, suffix=None):
    return LiveKey(key_id, SETTINGS, suffix, NOW - DAY)


def unfinished_create(handle, record, stage=Stage.DELIVERING):
    return Intent(f"token of {handle}", handle, record, NOW, frozenset(), DAY, stage)


def build_plan(
    *,
    options,
    changes=(),
    recoveries=(),
    diagnostics=(),
    faults=(),
    holds=(),
    keyrings=None,
    leftovers=(),
    live_keys=(),
    runs_with=(),
    outdated=(),
):
    """Put a plan together from its parts, without running the planner.

    `runs_with` has the IDs of the keys that keyctl may be running with. `outdated` has the handles
    for which the organization holds a newer key than the state knows.
    """
    state = State(ORGANIZATION, 1, dict(keyrings or {}), leftovers=tuple(leftovers))
    keys_by_id = {key.id: key for key in live_keys}
    live = Live(ORGANIZATION, keys_by_id, (MEMBER,), NOW, own=frozenset(runs_with))
    prior = Prior(
        state=state,
        applied={record.id: record for record in state.current().values()},
        moves={},
        claims=(),
        unmanaged=(),
        newer={handle: live_key(f"newer key of {handle}") for handle in outdated},
    )
    return Plan(
        changes=tuple(changes),
        recoveries=tuple(recoveries),
        diagnostics=tuple(diagnostics),
        options=options,
        live=live,
        prior=prior,
        stored=state,
        refreshed=state,
        faults=tuple(faults),
        holds=tuple(holds),
    )
