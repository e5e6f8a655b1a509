"""A field at the wrong level, or under another tool's name, is shown its name and its place."""

import re

import pytest
import yaml

from reconciler.core.errors import Refused
from reconciler.manifest import field_places, parse_manifest

KEY = {"roles": ["Member"], "ipAccessList": ["203.0.113.0/24"]}


def errors_of(document):
    with pytest.raises(Refused) as refusal:
        parse_manifest(yaml.safe_dump({"version": 1, "keys": {"etl": KEY}, **document}), "k.yaml")
    return [diagnostic.message for diagnostic in refusal.value.diagnostics]


def in_key(text):
    return {"keys": {"etl": KEY | yaml.safe_load(text)}}


at_top = yaml.safe_load

HINTS = [
    (in_key("rotation: {maxOverlap: 14d}"), "It belongs directly under `keys.etl`."),
    (
        in_key("rotation: {max_overlap: 14d}"),
        'Did you mean "maxOverlap"? It belongs directly under `keys.etl`.',
    ),
    (
        in_key("rotation: {maxOverlp: 14d}"),
        'Did you mean "maxOverlap"? It belongs directly under `keys.etl`.',
    ),
    (in_key("rotation: {overlp: 1d}"), 'Did you mean "overlap"?'),
    (in_key("overlap: 1d"), "It belongs under `keys.etl.rotation`."),
    (in_key("{every: 9d, rotation: {}}"), "Indent it under `keys.etl.rotation`."),
    (in_key("description: x"), "It belongs in an entry of `keys.etl.ipAccessList`."),
    (in_key("vault: {path: a}"), "It belongs under `keys.etl.secret`."),
    (in_key("secret: {vault: {path: a}, path: b}"), "Indent it under `keys.etl.secret.vault`."),
    (in_key("secret: [{vault: {path: a}, owner: b}]"), "It belongs directly under `keys.etl`."),
    (in_key("maxLifetime: 9d"), "It belongs under the top-level `policy`."),
    (in_key("roleModel: auto"), "It belongs at the top level."),
    (in_key("other: {roles: [a]}"), "If it is a key's handle, it belongs directly under `keys`."),
    (at_top("other: {roles: [a]}"), "If it is a key's handle, it belongs directly under `keys`."),
    (at_top("roles: [a]"), "It belongs under the top-level `defaults` or under `keys.HANDLE`."),
    (at_top("requireExpiry: true"), "It belongs under the top-level `policy`."),
    (at_top("defaults: {name: a}"), "It belongs under `keys.HANDLE`."),
    (at_top("defaults: {every: 9d}"), "It belongs under `defaults.rotation`."),
    (at_top("defaults: {backend: 'git:a'}"), "It belongs at the top level."),
    (at_top("policy: {scope: [a]}"), "It belongs at the top level."),
    (at_top("organization_id: a"), 'Did you mean "organizationId"?'),
    (in_key("assignedRoleIds: [a]"), 'Did you mean "roles"?'),
    (in_key("assigned_roles: [a]"), 'Did you mean "roles"?'),
    (in_key("id: a"), 'Did you mean "importId"?'),
    (in_key("ip_access: []"), 'Did you mean "ipAccessList"?'),
    (in_key("expiration_date: a"), 'Did you mean "expireAt"?'),
    (in_key("lifecycle: {prevent_destroy: true}"), 'Did you mean "preventDestroy"?'),
    (in_key("keepers: {a: b}"), 'Did you mean "trigger"? It belongs under `keys.etl.rotation`.'),
    (in_key("createdAt: a"), "ClickHouse sets this value, so remove the field."),
    (in_key("role: a"), 'Did you mean "roles"?'),
    (in_key("rotation: {colour: a}"), "Choose from: every, overlap, trigger."),
]


@pytest.mark.parametrize(("document", "hint"), HINTS)
def test_the_hint_names_the_field_and_its_place(document, hint):
    (error,) = errors_of(document)
    assert re.sub(r'.*: unknown field "\w+"\. ', "", error) == hint


@pytest.mark.parametrize("parent", ["{}", "defaults: {}", "policy: {}", "keys: {etl: {}}"])
def test_a_real_field_is_never_offered_a_similar_name(parent):
    document = yaml.safe_load(parent)
    mapping = document
    while mapping:
        (mapping,) = mapping.values()
    mapping.update(dict.fromkeys({*field_places.all_field_names()} - {"keys", "defaults"}))

    errors = [error for error in errors_of(document) if "unknown field" in error]
    assert len(errors) > 20
    assert [error for error in errors if not re.search(r'"\. (It belongs|Indent it)', error)] == []


@pytest.mark.parametrize(
    ("entry", "place"),
    [
        ("expireAfter: 90d", "`expireAfter` belongs under `keys.HANDLE`."),
        ("rotation: {every: 90d}", "`rotation` belongs under `keys.HANDLE`."),
        ("policy: {maxDeletes: 1}", "`policy` belongs at the top level."),
    ],
)
def test_a_field_among_the_handles_is_shown_its_place(entry, place):
    (error,) = errors_of({"defaults": KEY, "keys": yaml.safe_load(entry)})
    assert "is read as a key's handle" in error
    assert error.endswith(place)


def test_a_required_field_under_its_api_name_is_one_error():
    assert len(errors_of({"keys": {"etl": {"assignedRoleIds": [], "ipAccessList": []}}})) == 1


def test_a_credential_is_not_repeated():
    (error,) = errors_of(in_key("keySecret: planted"))
    assert "never holds a credential" in error
    assert "planted" not in error
