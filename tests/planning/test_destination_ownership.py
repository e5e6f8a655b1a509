"""What keyctl knows to be its own in a destination, and what it therefore may overwrite.

Only the first section calls the code under test, so the tables do not depend on its shape.
"""

import pytest

from reconciler import destinations
from reconciler.model.changes import Create, Delete, Import, Replace, Update
from reconciler.model.credential import ALL_FIELDS, Receipt, StoredValues, fingerprint
from reconciler.model.lifecycle import Cause, Keyring, OldKey, Phase, Stage
from reconciler.model.ownership import Ownership
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.options import PlanOptions, RunKind
from tests.support.plans import (
    DAY,
    NOW,
    SETTINGS,
    build_plan,
    key_record,
    live_key,
    unfinished_create,
)

# The code under test.

OPTIONS = {
    "apply": PlanOptions(),
    "no-rotate": PlanOptions(kind=RunKind.APPLY_WITHOUT_ROTATIONS),
    "rotate": PlanOptions(kind=RunKind.ROTATE),
    "merge": PlanOptions(kind=RunKind.MERGE),
}


def known_facts(plan, change, destination):
    """Return what the plan knows of the destination's content, as plain values."""
    ownership = DeliveryHistory(plan).ownership(change, destination)

    def field_names(slots):
        return sorted(name for name in destination.field_names if destination.slot(name) in slots)

    return {
        "organization": ownership.organization_id,
        "live keys": sorted(ownership.live_key_ids),
        "keys in the state": sorted(ownership.managed_key_ids),
        "delivered": field_names(ownership.written_slots),
        "attempted": field_names(ownership.attempted_slots),
        "claimed": field_names(ownership.claimed_slots),
        "may hold": sorted(ownership.key_ids),
        "fingerprints": sorted(ownership.fingerprints),
        "suffixes": sorted(ownership.suffixes),
        "names": sorted(ownership.field_names),
        "stamp": ownership.last_write_marker,
        "attempts": ownership.unfinished_attempts,
        "neighbours": list(ownership.neighbours),
        "reclaims": ownership.may_reclaim,
        "is left over": ownership.is_leftover,
    }


def objection(fields, values, *, written=(), reclaims=False, suffixes=("WXYZ",)):
    """Return what a delivery would destroy. keyctl has `written` these names before."""
    ownership = Ownership(
        organization_id="org",
        live_key_ids=("ours", "theirs"),
        managed_key_ids=("ours", "ours-gone"),
        fingerprints=frozenset([fingerprint("our-key-id"), fingerprint("our-secret")]),
        suffixes=suffixes,
        may_reclaim=reclaims,
    )
    return ownership.describe_loss(StoredValues(fields, values), written)


# What a plan knows of a destination.


def secret(name="shared", fields=None, **place):
    fields = fields or {"user": "keyId", "pass": "keySecret"}
    (destination,) = destinations.read(
        {"awsSecretsManager": {"name": name, "fields": fields, **place}}, "a"
    )
    return destination


HERE = secret()
HERE_IN_EUROPE = secret(region="eu-west-1")
HERE_IN_AMERICA = secret(region="us-east-1")
OTHER_FIELDS = secret(fields={"user2": "keyId", "pass2": "keySecret"})
ONE_FIELD_SHARED = secret(fields={"login": "keyId", "pass": "keySecret"})
ELSEWHERE = secret("other")
BOTH = ["pass", "user"]


def sent(key_id, *to, region=None, stamped=True, imported=False):
    """Make the record of a key that was sent to these destinations."""
    receipt = Receipt(
        fingerprints=(f"print of {key_id}",),
        write_markers=tuple((each.label, f"stamp of {key_id}") for each in to if stamped),
        locations=tuple((each.label, (("region", region),)) for each in to if region),
        imported=imported,
    )
    return key_record(key_id, destinations=to, receipt=receipt)


def new_key(before=None, *, to=(HERE,), cause=Cause.EDIT, handle="a"):
    after = key_record("", destinations=to)
    shared = {"after": after, "overlap": DAY, "hash_data": None, "cause": cause}
    if before is None:
        return Create(handle, None, **shared)
    return Replace(handle, before=before, old_key_settings=SETTINGS, **shared)


def creating(record, stage=Stage.DELIVERING, *, handle="a", current=None):
    return Keyring(current, unfinished_creates=(unfinished_create(handle, record, stage),))


def old_key(key_id, phase, unfinished=None):
    return Keyring(old_keys=(OldKey(key_id, SETTINGS, phase, NOW, create_record=unfinished),))


def row(name, expected, *, change=None, destination=HERE, others=(), live="k1 k2", **parts):
    """Describe a plan whose `change` delivers to `destination`. By default it creates `a`.

    `expected` has the facts that the row is about. `others` are the plan's other changes.
    """
    change = change or new_key()
    suffixes = {"k1": "1111", "k2": "2222"}
    parts["live_keys"] = [live_key(key_id, suffixes.get(key_id)) for key_id in live.split()]
    parts["changes"] = [change, *others]
    return pytest.param(parts, change, destination, expected, id=name)


K1 = sent("k1", HERE)
K2 = sent("k2", HERE)
K1_ELSEWHERE = sent("k1", ELSEWHERE)
K1_IMPORTED = sent("k1", HERE, imported=True, region="eu-west-1")
K1_SEEN_IN_EUROPE = sent("k1", HERE, region="eu-west-1")
K1_DECLARED_IN_EUROPE = sent("k1", HERE_IN_EUROPE)
K1_WITHOUT_RECEIPT = key_record("k1", destinations=(HERE,))
K2_BESIDE = sent("k2", OTHER_FIELDS)

KNOWN_FACTS = [
    row(
        "nothing is known of a new destination",
        {
            "organization": "org",
            "live keys": ["k1", "k2"],
            "keys in the state": [],
            "delivered": [],
            "attempted": [],
            "claimed": [],
            "may hold": [],
            "fingerprints": [],
            "suffixes": [],
            "names": [],
            "stamp": None,
            "attempts": 0,
            "neighbours": [],
            "reclaims": False,
            "is left over": False,
        },
    ),
    row(
        "a rotation knows what the current key left",
        {
            "organization": "org",
            "live keys": ["k1", "k2"],
            "keys in the state": ["k1"],
            "delivered": BOTH,
            "attempted": [],
            "claimed": BOTH,
            "may hold": ["k1"],
            "fingerprints": ["print of k1"],
            "suffixes": ["1111"],
            "names": BOTH,
            "stamp": "stamp of k1",
            "attempts": 0,
            "neighbours": [],
            "reclaims": False,
            "is left over": False,
        },
        change=new_key(K1),
        keyrings={"a": Keyring(K1)},
    ),
    row(
        "a key that goes to a new destination has delivered nothing there",
        {"delivered": [], "claimed": [], "stamp": None, "fingerprints": ["print of k1"]},
        change=new_key(K1_ELSEWHERE),
        keyrings={"a": Keyring(K1_ELSEWHERE)},
    ),
    row(
        "a record without a receipt has no fingerprints and no stamp",
        {"delivered": BOTH, "fingerprints": [], "stamp": None},
        change=new_key(K1_WITHOUT_RECEIPT),
        keyrings={"a": Keyring(K1_WITHOUT_RECEIPT)},
    ),
    row(
        "an imported key is claimed to be there, but was never delivered",
        {"delivered": [], "claimed": BOTH},
        change=new_key(K1_IMPORTED),
        keyrings={"a": Keyring(K1_IMPORTED)},
    ),
    row(
        "a key that this plan imports counts as in the state",
        {"keys in the state": ["k2"], "may hold": []},
        others=[Import("b", None, key_record("k2"))],
    ),
    row(
        "the key that keyctl runs with is claimed to be in its new destination",
        {"delivered": [], "claimed": BOTH},
        change=new_key(K1_ELSEWHERE),
        keyrings={"a": Keyring(K1_ELSEWHERE)},
        runs_with=["k1"],
    ),
    row(
        "a key that keyctl only may be running with is not claimed",
        {"claimed": []},
        change=new_key(K1_ELSEWHERE),
        keyrings={"a": Keyring(K1_ELSEWHERE)},
        runs_with=["k1", "k2"],
    ),
    row(
        "a key that is gone has no suffix",
        {"may hold": ["k1"], "suffixes": []},
        keyrings={"a": Keyring(K1)},
        live="k2",
    ),
    row(
        "a live key may lack a suffix",
        {"may hold": ["k3"], "suffixes": []},
        keyrings={"a": Keyring(sent("k3", HERE))},
        live="k3",
    ),
    # Other handles' deliveries.
    row(
        "another handle's delivery to the same fields counts",
        {"delivered": BOTH, "may hold": ["k2"], "suffixes": ["2222"], "stamp": "stamp of k2"},
        keyrings={"b": Keyring(K2)},
    ),
    row(
        "another handle's delivery to one of the fields counts for that field",
        {"delivered": ["pass"], "may hold": ["k2"], "names": ["login", "pass"]},
        keyrings={"b": Keyring(sent("k2", ONE_FIELD_SHARED))},
    ),
    row(
        "another handle's delivery to other fields does not count",
        {"delivered": [], "may hold": [], "fingerprints": [], "keys in the state": ["k2"]},
        keyrings={"b": Keyring(K2_BESIDE)},
    ),
    # Regions.
    row(
        "naming the region that a key was sent to changes nothing",
        {"delivered": BOTH, "may hold": ["k1"], "stamp": "stamp of k1"},
        destination=HERE_IN_EUROPE,
        keyrings={"b": Keyring(K1_SEEN_IN_EUROPE)},
    ),
    row(
        "a delivery to an unknown region counts in any region",
        {"delivered": BOTH, "may hold": ["k1"]},
        destination=HERE_IN_AMERICA,
        keyrings={"b": Keyring(K1)},
    ),
    row(
        "a delivery that was seen in another region does not count",
        {"delivered": [], "may hold": [], "stamp": None},
        destination=HERE_IN_AMERICA,
        keyrings={"b": Keyring(K1_SEEN_IN_EUROPE)},
    ),
    row(
        "a delivery that was declared in another region does not count",
        {"delivered": [], "may hold": []},
        destination=HERE_IN_AMERICA,
        keyrings={"b": Keyring(K1_DECLARED_IN_EUROPE)},
    ),
    row(
        "a delivery to a declared region counts where the manifest names none",
        {"delivered": BOTH, "may hold": ["k1"]},
        keyrings={"b": Keyring(K1_DECLARED_IN_EUROPE)},
    ),
    # Deliveries that were cut short.
    row(
        "an unfinished delivery is an attempt",
        {"delivered": [], "attempted": BOTH, "claimed": [], "attempts": 1, "may hold": ["k2"]},
        keyrings={"a": creating(K2)},
    ),
    row(
        "a key whose delivery has not begun is no attempt",
        {"attempted": [], "attempts": 0, "fingerprints": [], "may hold": ["k2"]},
        keyrings={"a": creating(K2, Stage.CREATED)},
    ),
    row(
        "an unfinished delivery to another destination is no attempt",
        {"attempted": [], "attempts": 0},
        keyrings={"a": creating(sent("k2", ELSEWHERE))},
    ),
    row(
        "an attempt whose key has no ID on record names no key",
        {"attempts": 1, "may hold": []},
        keyrings={"a": creating(sent("", HERE))},
    ),
    row(
        "an attempt's stamp is later than the current key's",
        {"stamp": "stamp of k2", "fingerprints": ["print of k1", "print of k2"], "attempts": 1},
        change=new_key(K1),
        keyrings={"a": creating(K2, current=K1)},
    ),
    row(
        "the current key's stamp stands if the attempt left none",
        {"stamp": "stamp of k1"},
        change=new_key(K1),
        keyrings={"a": creating(sent("k2", HERE, stamped=False), current=K1)},
    ),
    row(
        "a key on standby is an attempt",
        {"attempted": BOTH, "attempts": 1, "stamp": "stamp of k2"},
        keyrings={"a": old_key("k2", Phase.STANDBY, unfinished=K2)},
    ),
    row(
        "a key on standby that was sent elsewhere is no attempt",
        {"attempted": [], "attempts": 0},
        keyrings={"a": old_key("k2", Phase.STANDBY, unfinished=sent("k2", ELSEWHERE))},
    ),
    row(
        "a key on standby in a state of version 1 may have been sent anywhere",
        {"attempted": BOTH, "attempts": 1, "fingerprints": []},
        keyrings={"a": old_key("k2", Phase.STANDBY)},
    ),
    row(
        "another handle's key on standby in a state of version 1 is no attempt",
        {"attempted": [], "attempts": 0},
        keyrings={"b": old_key("k2", Phase.STANDBY)},
    ),
    row(
        "a retiring key is no attempt, but the destination may hold it",
        {"attempted": [], "attempts": 0, "may hold": ["k2"], "suffixes": ["2222"]},
        keyrings={"a": old_key("k2", Phase.RETIRING)},
    ),
    # What earlier keys left behind.
    row(
        "a deleted key's credential is left over",
        {"delivered": BOTH, "may hold": ["k1"], "is left over": True},
        leftovers=[K1],
        live="",
    ),
    row(
        "the credential of an old key that is still in the state is left over",
        {"delivered": BOTH, "is left over": True},
        keyrings={"b": old_key("k1", Phase.RETIRING)},
        leftovers=[K1],
    ),
    row(
        "a forgotten key that still exists is someone else's",
        {"delivered": [], "may hold": [], "fingerprints": [], "is left over": False},
        leftovers=[K1],
    ),
    row(
        "a destination that a current key went to is not left over",
        {"may hold": ["k1", "k2"], "stamp": "stamp of k2", "is left over": False},
        keyrings={"b": Keyring(K2)},
        leftovers=[K1],
        live="k2",
    ),
    row(
        "a destination is left over for a key that returns to it",
        {"is left over": True},
        change=new_key(K1_ELSEWHERE),
        keyrings={"a": Keyring(K1_ELSEWHERE)},
        leftovers=[K2],
        live="k1",
    ),
    row(
        "a destination is not left over for the key that keyctl runs with",
        {"is left over": False},
        change=new_key(K1_ELSEWHERE),
        keyrings={"a": Keyring(K1_ELSEWHERE)},
        leftovers=[K2],
        live="k1",
        runs_with=["k1"],
    ),
    # What a --replace may take back.
    row(
        "a --replace reclaims the region that its key was seen in",
        {"reclaims": True},
        change=new_key(K1_SEEN_IN_EUROPE, cause=Cause.SUSPECTED_LEAK),
        keyrings={"a": Keyring(K1_SEEN_IN_EUROPE)},
    ),
    row(
        "a --replace reclaims the region that the manifest names",
        {"reclaims": True},
        change=new_key(K1_DECLARED_IN_EUROPE, cause=Cause.SUSPECTED_LEAK),
        destination=HERE_IN_EUROPE,
        keyrings={"a": Keyring(K1_DECLARED_IN_EUROPE)},
    ),
    row(
        "a --replace reclaims what its unfinished delivery wrote",
        {"reclaims": True},
        change=new_key(cause=Cause.SUSPECTED_LEAK),
        keyrings={"a": creating(K1_SEEN_IN_EUROPE)},
    ),
    row(
        "a --replace reclaims nothing in an unknown region",
        {"reclaims": False},
        change=new_key(K1, cause=Cause.SUSPECTED_LEAK),
        keyrings={"a": Keyring(K1)},
    ),
    row(
        "a --replace reclaims nothing for an imported key",
        {"reclaims": False},
        change=new_key(K1_IMPORTED, cause=Cause.SUSPECTED_LEAK),
        keyrings={"a": Keyring(K1_IMPORTED)},
    ),
    row(
        "a --replace does not reclaim another handle's delivery",
        {"reclaims": False},
        change=new_key(K1_ELSEWHERE, cause=Cause.SUSPECTED_LEAK),
        keyrings={"a": Keyring(K1_ELSEWHERE), "b": Keyring(sent("k2", HERE, region="eu-west-1"))},
    ),
    *(
        row(
            f"a new key with the cause {cause} reclaims nothing",
            {"reclaims": False},
            change=new_key(K1_SEEN_IN_EUROPE, cause=cause),
            keyrings={"a": Keyring(K1_SEEN_IN_EUROPE)},
        )
        for cause in (Cause.EDIT, Cause.SCHEDULE, Cause.CUT_OFF)
    ),
    row(
        "an update reclaims nothing",
        {"reclaims": False},
        change=Update("a", K1_SEEN_IN_EUROPE, K1_SEEN_IN_EUROPE),
        keyrings={"a": Keyring(K1_SEEN_IN_EUROPE)},
    ),
    # Who else has fields in the same secret.
    row(
        "a current key in the same secret is a neighbour",
        {"neighbours": ["b"]},
        keyrings={"b": Keyring(K2_BESIDE)},
    ),
    row(
        "a key in another secret is no neighbour",
        {"neighbours": []},
        keyrings={"b": Keyring(K1_ELSEWHERE)},
    ),
    row(
        "a key that is gone is no neighbour",
        {"neighbours": []},
        keyrings={"b": Keyring(K2_BESIDE)},
        live="k1",
    ),
    row(
        "a key that this plan deletes is no neighbour",
        {"neighbours": []},
        others=[Delete("b", K2_BESIDE, None)],
        keyrings={"b": Keyring(K2_BESIDE)},
    ),
    row(
        "unfinished and planned keys are neighbours, in the order of their handles",
        {"neighbours": ["b", "c"]},
        others=[new_key(to=(OTHER_FIELDS,), handle="b")],
        keyrings={"c": creating(K2_BESIDE, Stage.CREATED, handle="c")},
    ),
    row(
        "a handle with two destinations in one secret is its own neighbour",
        {"neighbours": ["a"]},
        change=new_key(to=(HERE, OTHER_FIELDS)),
    ),
    row(
        "a handle with destinations in two secrets is not its own neighbour",
        {"neighbours": []},
        change=new_key(to=(HERE, ELSEWHERE)),
    ),
    row(
        "a key that is being deleted has neighbours",
        {"neighbours": ["b"]},
        change=Delete("a", K1, None),
        keyrings={"a": Keyring(K1), "b": Keyring(K2_BESIDE)},
    ),
]


@pytest.mark.parametrize("run", OPTIONS)
@pytest.mark.parametrize(("parts", "change", "destination", "expected"), KNOWN_FACTS)
def test_what_a_plan_knows_of_a_destination(run, parts, change, destination, expected):
    facts = known_facts(build_plan(options=OPTIONS[run], **parts), change, destination)
    assert {name: facts[name] for name in expected} == expected


# What a delivery may overwrite.


def keyctls_json(key_id, organization="org"):
    return {"id": key_id, "keySecret": "unknown", "organizationId": organization}


ALL_OF_THE_JSON = ["version", "id", "keyId", "keySecret", "name", "organizationId"]

WHOLE_CREDENTIALS = {
    "a key in the state": (keyctls_json("ours"), {}, None),
    "a key in the state, whatever its organization": (keyctls_json("ours-gone", "other"), {}, None),
    "a deleted key of this organization": (keyctls_json("gone"), {}, None),
    "a key of another organization": (
        keyctls_json("gone", "other"),
        {"written": ALL_OF_THE_JSON},
        "the secret of a key from another organization",
    ),
    "a key of no organization": (
        {"id": "gone", "keySecret": "unknown"},
        {},
        "the secret of a key from another organization",
    ),
    "a live key that is not in the state": (
        keyctls_json("theirs"),
        {"written": ALL_OF_THE_JSON},
        "the secret of the live key theirs, which is not in this state",
    ),
    "a --replace spares a live key that is not in the state": (
        keyctls_json("theirs"),
        {"written": ALL_OF_THE_JSON, "reclaims": True},
        "the secret of the live key theirs, which is not in this state",
    ),
    "a --replace overwrites a key of another organization": (
        keyctls_json("gone", "other"),
        {"written": ALL_OF_THE_JSON, "reclaims": True},
        None,
    ),
    "an ID without a secret is not keyctl's JSON": (
        {"id": "gone", "organizationId": "org"},
        {},
        'a value for "id" that keyctl did not write',
    ),
    "a secret without an ID is not keyctl's JSON": (
        {"keySecret": "unknown"},
        {},
        'a value for "keySecret" that keyctl did not write',
    ),
}


@pytest.mark.parametrize(
    ("values", "history", "expected"), WHOLE_CREDENTIALS.values(), ids=WHOLE_CREDENTIALS
)
def test_what_a_whole_credential_may_overwrite(values, history, expected):
    assert objection(ALL_FIELDS, values, **history) == expected


FIELDS = (
    ("uuid", "id"),
    ("user", "keyId"),
    ("pass", "keySecret"),
    ("title", "name"),
    ("tenant", "organizationId"),
)
EVERY_FIELD = ["uuid", "user", "pass", "title", "tenant"]

CHOSEN_FIELDS = {
    "nothing is there": ({}, {}, None),
    "someone else's credential": (
        {"user": "admin", "pass": "unknown"},
        {},
        'a value for "user", "pass" that keyctl did not write',
    ),
    "someone else's credential where keyctl has written before": (
        {"pass": "unknown", "title": "etl"},
        {"written": EVERY_FIELD},
        'a value for "pass", "title" that keyctl did not write',
    ),
    "the ID of a key that is not in the state": (
        {"uuid": "gone", "pass": "unknown"},
        {"written": EVERY_FIELD},
        'a value for "uuid", "pass" that keyctl did not write',
    ),
    "a credential known by its ID": ({"uuid": "ours", "user": "x", "pass": "y"}, {}, None),
    "a credential known by its Key ID": ({"user": "our-key-id", "pass": "unknown"}, {}, None),
    "a credential known by its secret": ({"user": "unknown", "pass": "our-secret"}, {}, None),
    "a credential known by its suffix": ({"user": "abcWXYZ", "pass": "unknown"}, {}, None),
    "a suffix proves nothing at the end of a secret": (
        {"pass": "abcWXYZ"},
        {},
        'a value for "pass" that keyctl did not write',
    ),
    "a Key ID is unknown where no key has a suffix": (
        {"user": "abcWXYZ"},
        {"suffixes": ()},
        'a value for "user" that keyctl did not write',
    ),
    "keyctl's credential does not account for a name that keyctl never wrote": (
        {"pass": "our-secret", "title": "etl"},
        {},
        'a value for "title" that keyctl did not write',
    ),
    "keyctl's credential accounts for the names that keyctl wrote": (
        {"pass": "our-secret", "title": "etl"},
        {"written": ["pass", "title"]},
        None,
    ),
    "keyctl's credential does not account for a field that is new to it": (
        {"user": "admin", "pass": "our-secret"},
        {"written": ["pass"]},
        'a value for "user" that keyctl did not write',
    ),
    "a name alone, where keyctl wrote one": ({"title": "etl"}, {"written": ["title"]}, None),
    "a name alone, where keyctl wrote none": (
        {"title": "etl"},
        {"written": ["pass"]},
        'a value for "title" that keyctl did not write',
    ),
    "the organization's ID is never a loss": ({"tenant": "org"}, {}, None),
    "another organization's ID is a loss": (
        {"tenant": "other"},
        {},
        'a value for "tenant" that keyctl did not write',
    ),
    "keyctl's secret under another name is no loss, and proves nothing": (
        {"title": "our-secret", "pass": "unknown"},
        {},
        'a value for "pass" that keyctl did not write',
    ),
    "a --replace overwrites the names that keyctl wrote": (
        {"user": "admin", "pass": "unknown", "title": "etl"},
        {"written": EVERY_FIELD, "reclaims": True},
        None,
    ),
    "a --replace spares a name that keyctl did not write": (
        {"user": "admin", "pass": "unknown"},
        {"written": ["pass"], "reclaims": True},
        'a value for "user" that keyctl did not write',
    ),
    "a --replace with no names on record overwrites only the credential": (
        {"uuid": "gone", "user": "admin", "pass": "unknown", "title": "etl"},
        {"reclaims": True},
        'a value for "title" that keyctl did not write',
    ),
}


@pytest.mark.parametrize(
    ("values", "history", "expected"), CHOSEN_FIELDS.values(), ids=CHOSEN_FIELDS
)
def test_what_chosen_fields_may_overwrite(values, history, expected):
    assert objection(FIELDS, values, **history) == expected
