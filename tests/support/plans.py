"""Builders for records, keyrings and plans, for tests that need neither a manifest nor a server."""

from datetime import UTC, datetime, timedelta

from reconciler.model.addresses import AccessEntry
from reconciler.model.keys import LiveKey, LiveOrganization, Role, Settings
from reconciler.model.lifecycle import Stage, UnfinishedCreate
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.plans.plan import Plan
from reconciler.remedies.advisor import Advisor

NOW = datetime(2031, 6, 1, tzinfo=UTC)
DAY = timedelta(days=1)
ORGANIZATION = "org"
MEMBER = Role("m", "Member")
SETTINGS = Settings("a", frozenset([MEMBER]), "enabled", None, frozenset([AccessEntry("10.0.0.1")]))


def key_record(key_id, settings=SETTINGS, **fields):
    return KeyRecord(key_id, settings, NOW - DAY, **fields)


def live_key(key_id, suffix=None):
    return LiveKey(key_id, SETTINGS, suffix, NOW - DAY)


def unfinished_create(handle, record, stage=Stage.DELIVERING):
    return UnfinishedCreate(f"token of {handle}", handle, record, NOW, frozenset(), DAY, stage)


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
    live = LiveOrganization(
        ORGANIZATION, keys_by_id, (MEMBER,), NOW, running_key_ids=frozenset(runs_with)
    )
    prior = PriorState(
        state=state,
        last_applied={record.id: record for record in state.current_keys().values()},
        moves={},
        create_matches=(),
        unmanaged_keys=(),
        newer_keys={handle: live_key(f"newer key of {handle}") for handle in outdated},
    )
    return Plan(
        changes=tuple(changes),
        recoveries=tuple(recoveries),
        diagnostics=tuple(diagnostics),
        options=options,
        advisor=Advisor(),
        live=live,
        prior=prior,
        stored_state=state,
        state_to_save=state,
        planning_errors=tuple(faults),
        holds=tuple(holds),
    )
