"""Which manifests keyctl accepts, and how it reports the errors in the others."""

import codecs
import subprocess
import sys

import pytest
import yaml

from reconciler.core.errors import Refused
from reconciler.manifest import read_manifest, tree
from reconciler.model.addresses import AccessEntry
from reconciler.system.schema_files import flat_schema
from tests.support.oversized import OVERSIZED

CLEAN = """\
version: 1
keys:
  app:
    name: Café
    roles: [Member]
    state: enabled
    expireAt: 2090-06-30T00:00:00Z
    ipAccessList: [203.0.113.0/24]
"""
HASH = "A" * 43 + "="
HASHED = f"hashData: {{keyIdHash: {HASH}, keyIdSuffix: 0123, keySecretHash: {HASH}}}"
RECIPIENT = "age1swl9auq8tykwhsl82spskqk34h9qkhm0p62s9lcxnt0xqwkqxypsj3dape"


@pytest.fixture(params=["libyaml", "pure"])
def read(request, tmp_path, monkeypatch):
    if request.param == "pure":
        monkeypatch.setattr(tree, "_Loader", yaml.BaseLoader)
    monkeypatch.chdir(tmp_path)

    def read(content):
        path = tmp_path / "keys.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        manifest = read_manifest(path.relative_to(tmp_path))
        return {handle: key._replace(location_of=None) for handle, key in manifest.keys.items()}

    return read


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def plus(line):
    return f"{CLEAN}    {line}\n"


def twin(handle, more=""):
    return f"{CLEAN}  {handle}: {{roles: [Member], ipAccessList: []{more}}}\n"


SAME = {
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "crlf": edited("\n", "\r\n"),
    "capital": edited("enabled", "Enabled"),
    "bare date": edited("T00:00:00Z", ""),
    "space": edited("T00:00:00Z", " 00:00:00"),
    "offset": edited("T00:00:00Z", " 02:00:00 +02:00"),
    "fraction": edited(":00Z", ":00.000z"),
    "spaces": edited("Café", '" Café "').replace("203.0.113.0/24", "' 203.0.113.0/24 '"),
    "markers": f"---\n{CLEAN}...\n",
    "closing dashes": f"{CLEAN}---\n",
    "merge": edited("    roles: [Member]\n", "    <<: *base\n").replace(
        "keys:", "x-base: &base {roles: [Member], name: overridden}\nkeys:"
    ),
    "defaults": edited("    roles: [Member]\n", "")
    + "defaults: {roles: [Member], expireAfter: 1d}\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_these_read_like_the_clean_file(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    "text", ["no", "0123", "1.10", "1e3", "0x1F", "2030-01-01", "12:30", "true", "="]
)
def test_text_is_never_retyped(read, text):
    assert read(edited("Café", text))["app"].name == text


def test_nor_is_a_handle_an_address_or_a_suffix(read):
    content = plus(HASHED)
    (key,) = read(
        content.replace("203.0.113.0/24", "1:2:3:4:5:6:7:8").replace("app:", "no:")
    ).values()
    assert (key.handle, key.hash_data.key_id_suffix) == ("no", "0123")
    assert key.access_list == {AccessEntry("1:2:3:4:5:6:7:8")}


REFUSED = [
    (twin("app"), "9:3", 'handle "app" is repeated: it is already on line 3'),
    (plus("state: disabled"), "9:5", 'field "state" is repeated'),
    (twin("other", ", name: Café"), "9:52", "same name as app"),
    (twin("App"), "9:3", "differs only in case"),
    (f"{CLEAN}---\n{CLEAN}", "9:1", "second YAML document"),
    ("version: 1\nkeys:\n", "2:1", "`keys: {}`"),
    ("# nothing\n", "1:1", "is empty"),
    ("version: 1\n", "1:1", "`keys` is required"),
    ("- a\n", "1:1", "must be a mapping"),
    (f"```yaml\n{CLEAN}```\n", "1:1", "Markdown code fence"),
    (f"{CLEAN}```\n", "9:1", "Markdown code fence"),
    (edited("    state", "\tstate"), "6:1", "tab"),
    (edited("state: ", "state:\xa0"), "6:11", "non-breaking space"),
    (edited("    state", "  \xa0\xa0state"), "6:3", "non-breaking space"),
    (CLEAN.encode("cp1252"), "4:14", "legacy code page"),
    (edited("Café", "a\x1bb"), "4:12", "U+001B"),
    (f"<<<<<<< HEAD\n{CLEAN}=======\n", "1:1", "merge-conflict"),
    (edited("2090-06-30T00:00:00Z", "03/04/2031"), "7:15", "could be confused"),
    (edited("2090-06-30T00:00:00Z", "90d"), "7:15", "use `expireAfter`"),
    (plus("rotation: 90d"), "9:15", "must be a mapping. Its fields are: every, overlap, trigger."),
    (edited("06-30", "02-30"), "7:15", "not a real date"),
    (edited("app:", "../app:"), "3:3", "uses a handle as a file name"),
    (edited("app:", "nul:"), "3:3", "cannot be a handle"),
    (edited("0/24", "9/24"), "8:20", "203.0.113.0/24 for the whole range, or 203.0.113.9/32"),
    (edited("0/24]", "0/24, ::/0]"), "8:36", 'needs quotes: "::/0"'),
    (edited("203.0.113.0/24", "010.0.0.1"), "8:20", "not an IP address"),
    (plus(HASHED.replace(HASH, "ab" * 32, 1)), "9:27", "hex digest"),
    (edited("expireAt", "expiresAt"), "7:5", 'Did you mean "expireAt"?'),
    (edited("enabled", "enable"), "6:12", 'Did you mean "enabled"?'),
    (edited("[Member]", "Member"), "5:12", "must be a list"),
    (edited("[Member]", "[]"), "5:5", "must not be empty"),
    (edited("    roles: [Member]\n", ""), "3:3", "`roles` is required"),
    (edited("Café", ""), "4:5", "has no value"),
    (edited("Café", "!!python/name:os.system x"), "4:11", "tag"),
    (edited("Café", "*nowhere"), "4:11", "must come after the whole value"),
    (edited("version: 1", "version: 2"), "1:10", "version 1"),
    (CLEAN + "apiUrl: https://example.test\n", "9:1", "unknown field"),
    (CLEAN + "backend: https://example.test/x\n", "9:10", "s3://"),
    (CLEAN + "roleModel: legacy\n", "5:13", "not a legacy role"),
    (plus("preventDestroy: maybe"), "9:21", "neither true nor false"),
    (plus("expireAfter: 1d"), "9:5", "exclude each other"),
    (plus("rotation: {every: 90}"), "9:23", "not a duration"),
    (plus("rotation: {every: 0s}"), "9:23", "more than 0s"),
    (
        edited("expireAt: 2090-06-30T00:00:00Z", "expireAfter: 30d\n    rotation: {every: 90d}"),
        "7:18",
        "longer than",
    ),
    (plus(f"rotation: {{}}\n    {HASHED}"), "9:5", "cannot go with"),
    (twin("other", ", movedFrom: app"), "9:57", "still declared"),
    (plus("secret: {command: [a], vault: {path: b}}"), "9:5", "exactly one of"),
    (plus("secret: {vault: {path: a, address: b}}"), "9:31", "unknown field"),
    (plus("secret: {vault: {path: ../../sys/x}}"), "9:28", "plain Vault path"),
    (
        plus(f"secret: {{age: {{path: ../x.age, recipients: [{RECIPIENT}]}}}}"),
        "9:26",
        "stays inside",
    ),
    (twin("other") + "defaults: {secret: {vault: {path: a}}}\n", "10:12", "same destination"),
]


@pytest.mark.parametrize(("content", "place", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_these_are_refused_with_their_cause_and_place(read, content, place, cause):
    with pytest.raises(Refused) as refusal:
        read(content)
    (found,) = refusal.value.diagnostics
    assert str(found.location) == f"keys.yaml:{place}"
    assert cause in found.message


def test_all_errors_come_at_once(read):
    content = twin("App").replace("enabled", "on") + "  third: {rols: [a], ipAccessList: [x]}\n"
    with pytest.raises(Refused) as refusal:
        read(content + "  APP: {roles: [a], ipAccessList: []}\n")
    assert [found.location.line for found in refusal.value.diagnostics] == [6, 10, 10, 11]


def test_imported_keys_may_share_a_name(read):
    keys = read(twin("other", ", name: Café, importId: 11111111-1111-4111-8111-111111111111"))
    assert [key.name for key in keys.values()] == ["Café", "Café"]


def test_a_pasted_private_key_is_not_echoed(read):
    with pytest.raises(Refused) as refusal:
        read(plus("secret: {age: {recipients: [AGE-SECRET-KEY-1PLANTED]}}"))
    assert "PLANTED" not in str(refusal.value)


def test_every_field_has_a_description_for_editors():
    def undescribed(schema):
        for name, field in schema.get("properties", {}).items():
            yield from [] if field.get("description") else [name]
            yield from undescribed(field)
        for inner in (schema.get("items"), schema.get("additionalProperties")):
            yield from undescribed(inner) if inner else ()

    assert list(undescribed(flat_schema("manifest"))) == []


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("limit", OVERSIZED)
def test_past_a_limit_the_refusal_is_small_and_clean(tmp_path, limit):
    (tmp_path / "keys.yaml").write_text(OVERSIZED[limit]())
    code = (
        "from reconciler import cli; print(cli.run(['validate']), open('/proc/self/status').read())"
    )
    ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    words = ran.stdout.split()
    assert (words[0], limit in ran.stderr) == ("1", True)
    assert int(words[words.index("VmHWM:") + 1]) < 200_000
