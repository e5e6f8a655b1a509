"""The plan that the planner makes from a manifest, a state and live keys, with no server."""

from datetime import UTC, datetime, timedelta

import pytest
import yaml

from reconciler import destinations
from reconciler.manifest import parse_manifest
from reconciler.model.addresses import AccessEntry
from reconciler.model.changes import Origin, Reason
from reconciler.model.credential import Receipt
from reconciler.model.keys import LiveKey, LiveOrganization, Quota, Role, Settings
from reconciler.model.lifecycle import Cause, Keyring, OldKey, Phase, Stage, UnfinishedCreate
from reconciler.model.record import KeyRecord, Schedule
from reconciler.model.state import State
from reconciler.planning import holds
from reconciler.planning.checks import quota
from reconciler.planning.planner import make_plan
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.remedies.advisor import Advisor

NOW, DAY = datetime(2031, 6, 1, tzinfo=UTC), timedelta(days=1)
MEMBER, BILLING = Role("m", "Member"), Role("b", "Billing")
SETTINGS = Settings("a", frozenset([MEMBER]), "enabled", None, frozenset([AccessEntry("10.0.0.1")]))
EVERY = {"rotation": {"every": "30d"}}
APPLY, MERGE, ROTATE = (
    PlanOptions(kind=kind)
    for kind in (RunKind.APPLY, RunKind.APPLY_WITHOUT_ROTATIONS, RunKind.ROTATE)
)


def record(key_id="k1", age=1, **fields):
    usual = {"destinations": (destinations.DEFAULT,), "schedule": Schedule(30 * DAY, DAY)}
    return KeyRecord(key_id, SETTINGS, NOW - age * DAY, **usual | fields)


def old_key(left, expires=True, **fields):
    until = NOW + left * DAY
    settings = SETTINGS._replace(expire_at=until if expires else None)
    return OldKey("k0", settings, Phase.RETIRING, until - DAY, until, **fields)


def begun(**fields):
    return UnfinishedCreate(
        "t", "a", record("k2", 0, **fields), NOW, frozenset(), DAY, Stage.DELIVERING
    )


def plan(ring, keys=None, options=APPLY, live=None, others=None):
    """`live` has what differs from the record, by key ID. None stands for a key that is gone."""
    defaults = {"roles": ["Member"], "ipAccessList": ["10.0.0.1"], **EVERY}
    document = {"version": 1, "defaults": defaults, "keys": {"a": {}} if keys is None else keys}
    rings, found = {"a": ring, **(others or {})}, {}
    for each in rings.values():
        records = [
            each.current,
            *(i.record for i in each.unfinished_creates),
            *(o.record for o in each.old_keys),
        ]
        for key in filter(None, records):
            if (drift := (live or {}).get(key.id, {})) is not None:
                drift = dict(drift)
                born = drift.pop("created_at", key.created_at)
                found[key.id] = LiveKey(key.id, key.settings._replace(**drift), None, born)
    manifest = parse_manifest(yaml.safe_dump(document), "keys.yaml")
    organization = LiveOrganization("org", found, (MEMBER, BILLING), NOW)
    return make_plan(
        manifest=manifest,
        state=State("org", 1, rings),
        live=organization,
        options=options,
        advisor=Advisor(manifest=manifest),
    )


def steps(made):
    return [(change.action.value, change.reason) for change in made.changes]


@pytest.mark.parametrize("options", [APPLY, MERGE, ROTATE])
def test_a_key_that_is_as_declared_needs_nothing(options):
    assert not plan(Keyring(record(), old_keys=(old_key(1),)), options=options).has_changes


@pytest.mark.parametrize(
    ("options", "block", "expected", "held"),
    [
        (APPLY, {}, [("replace", Reason.SCHEDULE)], 0),
        (ROTATE, {}, [("replace", Reason.SCHEDULE)], 0),
        (MERGE, {}, [], 0),
        (APPLY, {"roles": ["Billing"]}, [("replace", Reason.SCHEDULE)], 0),
        (ROTATE, {"roles": ["Billing"]}, [], 1),
        (MERGE, {"roles": ["Billing"]}, [("update", Reason.DECLARED)], 0),
    ],
)
def test_each_run_takes_its_part_of_a_key_that_is_due(options, block, expected, held):
    made = plan(Keyring(record(age=31)), {"a": block}, options)
    assert (steps(made), len(made.holds)) == (expected, held)


@pytest.mark.parametrize("options", [APPLY, ROTATE])
@pytest.mark.parametrize(("recorded", "actual", "is_due"), [(1, 31, True), (31, 1, False)])
def test_the_live_keys_creation_decides_whether_it_is_due(options, recorded, actual, is_due):
    live = {"k1": {"created_at": NOW - actual * DAY}}
    made = plan(Keyring(record(age=recorded)), options=options, live=live)
    assert (made.has_changes, made.holds) == (is_due, ())


@pytest.mark.parametrize("options", [APPLY, MERGE, ROTATE])
@pytest.mark.parametrize(
    ("old", "reason"),
    [
        (old_key(0, expires=False, cause=Cause.SUSPECTED_LEAK), Reason.REVOKED),
        (old_key(-1, expires=False), Reason.OVERDUE),
        (old_key(1, expires=False), Reason.UNFINISHED),
    ],
)
def test_every_run_ends_an_old_key_that_the_server_will_not(options, old, reason):
    made = plan(Keyring(record(), old_keys=(old,)), options=options)
    assert [(c.reason, c.origin) for c in made.changes] == [(reason, Origin.EARLIER_RUN)]
    assert made.digest == plan(Keyring(record())).digest


@pytest.mark.parametrize(("options", "deletes"), [(APPLY, 1), (ROTATE, 1), (MERGE, 0)])
def test_an_expired_old_key_is_the_clocks_work(options, deletes):
    assert len(plan(Keyring(record(), old_keys=(old_key(-1),)), options=options).changes) == deletes


@pytest.mark.parametrize(
    ("options", "deletes", "held"), [(APPLY, 1, 0), (ROTATE, 0, 1), (MERGE, 1, 0)]
)
def test_only_a_reviewed_apply_takes_back_time_that_someone_gave(options, deletes, held):
    ring = Keyring(record(), old_keys=(old_key(-1),))
    made = plan(ring, options=options, live={"k0": {"expire_at": None}})
    assert (len(made.changes), len(made.holds)) == (deletes, held)
    assert len(made.review_steps) == deletes


@pytest.mark.parametrize("options", [APPLY, MERGE, ROTATE])
@pytest.mark.parametrize("drift", [{}, {"state": "disabled"}, {"name": "other"}, None])
def test_the_stored_cause_carries_a_revocation_through_any_drift(options, drift):
    made = plan(Keyring(record(), cause=Cause.SUSPECTED_LEAK), options=options, live={"k1": drift})
    (change,) = made.changes
    assert (change.cause, change.overlap, change.undoes_cut_off) == (
        Cause.SUSPECTED_LEAK,
        timedelta(),
        None,
    )


@pytest.mark.parametrize(("cause", "is_left"), [(Cause.SCHEDULE, True), (None, False)])
def test_a_merge_leaves_a_scheduled_rotation_that_has_begun_to_rotate(cause, is_left):
    made = plan(Keyring(record(age=31), (begun(),), cause=cause), options=MERGE)
    assert (made.changes == (), made.recoveries == ()) == (is_left, is_left)


def test_a_key_that_is_cut_off_during_a_rotation_needs_consent():
    ring, live = Keyring(record(age=31), (begun(),), cause=Cause.SCHEDULE), {"k1": {"roles": set()}}
    assert plan(ring, live=live).changes[0].undoes_cut_off == "stripped of its roles"
    assert "may have leaked" in plan(ring, options=ROTATE, live=live).holds[0].message


def test_the_prior_state_has_the_moves_made_and_the_live_settings():
    ring, keys = Keyring(record(), old_keys=(old_key(1),)), {"b": {"movedFrom": "a", "name": "a"}}
    made = plan(ring, keys, live={"k0": {"state": "disabled"}, "k1": {"name": "theirs"}})
    prior = made.prior["b"]
    assert (prior.current.settings.name, prior.old_keys[0].settings.state) == ("theirs", "disabled")
    assert (made.prior.state.handles(), made.state_to_save.handles()) == (["b"], ["a"])
    assert made.state_to_save["a"].current.settings.name == "a"


@pytest.mark.parametrize(("first", "fits"), [("vault", True), ("github", False)])
def test_a_partly_delivered_key_takes_room_unless_it_can_be_read_back(first, fits):
    places = {"vault": {"path": "p"}, "github": {"repository": "o/r"}}
    secret = [{first: places[first]}, {"command": ["store"]}]
    there = destinations.read(secret, "a")
    intent = begun(
        destinations=there, receipt=Receipt(missing_destination_ids=frozenset([there[1].id]))
    )
    made = plan(Keyring(record(destinations=there), (intent,)), {"a": {"secret": secret}})
    assert (list(quota.check_quota(made, Quota(2, 2))) == []) == fits


def test_near_the_quota_a_scheduled_rotation_gives_way_to_a_new_key():
    made = plan(Keyring(record(age=31)), {"a": {}, "b": {}})
    made = holds.hold_rejected_work(made, [lambda plan: quota.check_quota(plan, Quota(2, 1))])
    assert (steps(made), [hold.handle for hold in made.holds]) == (
        [("create", Reason.DECLARED)],
        ["a"],
    )
