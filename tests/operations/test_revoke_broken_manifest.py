"""`keyctl revoke` needs only enough of the manifest to find the state, and never guesses that."""

import json

import pytest
import yaml

from reconciler.model.keys import HashData
from reconciler.sandbox import ORGANIZATION_ID

# Each mistake is a piece of the manifest's text, and what it is replaced with.
MISTAKES = {
    "another key": ("owner: others", "onwer: others"),
    "the leaked key": ("owner: data", "onwer: data"),
    "syntax": ("owner: others", "owner: [others"),
    "tab": ("    owner: others", "\towner: others"),
    "non-breaking space": ("owner: others", "owner:\xa0others"),
    "control character": ("owner: others", "owner: \x07"),
    "conflict": ("    owner: others", "<<<<<<< a\n    owner: a\n=======\n    owner: b\n>>>>>>> b"),
    "repeated handle": ("  backend:", "  etl:"),
    "unknown field": ("version: 1", "version: 1\ncolour: blue"),
    "policy": ("version: 1", "version: 1\npolicy: {maxLifetime: soon}"),
    "defaults": ("  roles:", "  rolls:"),
    "role model": ("version: 1", "version: 1\nroleModel: modern"),
    "no keys": ("\nkeys:", "\nkyes:"),
}
# A handle may be called `backend`, and is then no sign of a misplaced setting.
KEYS = {"etl": {"owner": "data"}, "backend": {"owner": "others"}}


def revoke(project, key, *options, code=0):
    return project.run("revoke", key, "--auto-approve", *options, code=code)


def edit_manifest(project, before, after):
    path = project.folder / "keys.yaml"
    assert before in path.read_text()
    path.write_text(path.read_text().replace(before, after))


@pytest.fixture
def leaked(project):
    project.write(KEYS).apply()
    return project.secret("etl")


@pytest.mark.parametrize("mistake", MISTAKES)
def test_no_mistake_stops_it_or_gets_advice_that_cannot_work(project, leaked, mistake):
    edit_manifest(project, *MISTAKES[mistake])

    ran = revoke(project, leaked["keyId"])

    assert (project.works(leaked), project.works(project.secret("backend"))) == (False, True)
    assert "warning: the manifest has" in ran.err
    assert "Next: fix the manifest" in ran.out
    assert "none is declared" not in ran.out


def test_the_advice_leads_to_a_new_credential(project, leaked):
    edit_manifest(project, *MISTAKES["another key"])
    assert 'Owner: "data"' in revoke(project, "etl").out

    command = revoke(project.write(KEYS), "etl").out.split("`")[-2]
    project.run(*command.split()[1:], "--auto-approve")

    assert project.works(project.secret("etl"))


def test_a_manifest_in_a_legacy_encoding_does_not_stop_it(project, leaked):
    path = project.folder / "keys.yaml"
    path.write_bytes(path.read_text().replace("others", "Zoë").encode("cp1252"))
    revoke(project, "etl")
    assert not project.works(leaked)


@pytest.mark.parametrize("mistake", ["another key", "syntax", "conflict"])
def test_the_backend_is_read_from_a_broken_manifest(project, remote, mistake):
    project.write(KEYS, backend="git:keys", organizationId=ORGANIZATION_ID).apply()
    edit_manifest(project, *MISTAKES[mistake])
    revoke(project, "etl")
    assert not project.works(project.secret("etl"))


def test_the_backend_is_read_from_a_manifest_that_is_written_as_json(project, remote):
    project.write(KEYS, backend="git:keys").apply()
    path = project.folder / "keys.yaml"
    path.write_text(json.dumps({**yaml.safe_load(path.read_text()), "colour": "blue"}))
    revoke(project, "etl")
    assert not project.works(project.secret("etl"))


@pytest.mark.parametrize("also_breaks_syntax", [False, True])
@pytest.mark.parametrize(
    "setting",
    [
        "bakend: git:keys",
        "store: s3://bucket/keys.json",
        "backend: gti:keys",
        "backend git:keys",
        "backend:",
        "policy:\n  backend: git:keys",
        "policy:\n  bakend: git:keys",
        "policy: {backend: 's3://bucket/keys.json'}",
        f"policy:\n  orgId: {ORGANIZATION_ID}",
        "backend: git:one\nbackend: git:two",
        "<<<<<<< a\nbackend: git:one\n=======\nbackend: git:two\n>>>>>>> b",
        "<<<<<<< a\n=======\nbackend: git:two\n>>>>>>> b",
        "organizationId: acme",
        f"orgId: {ORGANIZATION_ID}",
    ],
)
def test_an_unclear_setting_is_not_guessed(project, leaked, setting, also_breaks_syntax):
    edit_manifest(project, "version: 1", f"version: 1\n{setting}")
    if also_breaks_syntax:
        edit_manifest(project, *MISTAKES["syntax"])

    assert "--state" in revoke(project, "etl", code=1).err
    assert project.works(leaked)

    revoke(project, "etl", "--state", project.state_path)
    assert not project.works(leaked)


def test_an_empty_manifest_does_not_say_where_the_state_is(project, leaked):
    (project.folder / "keys.yaml").write_text("")
    assert "--state" in revoke(project, "etl", code=1).err


def test_a_broken_manifest_still_guards_against_another_organizations_state(project, leaked):
    project.write(KEYS, organizationId="11111111-1111-1111-1111-111111111111")
    edit_manifest(project, *MISTAKES["syntax"])
    ran = revoke(project, "etl", "--state", project.state_path, code=1)
    assert "belongs to organization" in ran.err


def test_with_state_it_needs_no_manifest(project, leaked):
    (project.folder / "keys.yaml").unlink()
    assert "--state" in revoke(project, "etl", code=1).err

    ran = revoke(project, leaked["keySecret"], "--state", project.state_path)

    assert not project.works(leaked)
    assert "deletes the key" not in ran.out


@pytest.mark.parametrize("mistake", ["the leaked key", "syntax"])
def test_a_hash_data_key_is_found_by_its_secret_in_a_broken_block(project, mistake):
    credential = {"keyId": "k" * 20, "keySecret": "s" * 42}
    hashes = HashData.from_credential(*credential.values()).to_json()
    project.write({**KEYS, "etl": {"owner": "data", "hashData": hashes}}).apply()
    edit_manifest(project, *MISTAKES[mistake])
    revoke(project, credential["keySecret"])
    assert not project.works(credential)


@pytest.mark.parametrize("mistake", ["another key", "syntax"])
@pytest.mark.parametrize(
    "lines",
    [
        "  lake:\n    owner: s3://lake loader",
        "  lake:\n    onwer: s3://lake",
        "  lake: {owner: 'git: mirror host'}",
        "  lake: {owner: 'backend: s3://lake'}",
        f"  lake: {{owner: 'org: {ORGANIZATION_ID}'}}",
        "  git: {}",
        "x-lake: s3://lake/keys.json",
    ],
)
def test_text_that_only_looks_like_a_setting_does_not_stop_it(project, leaked, lines, mistake):
    path = project.folder / "keys.yaml"
    path.write_text(f"{path.read_text()}{lines}\n")
    edit_manifest(project, *MISTAKES[mistake])
    revoke(project, "etl")
    assert not project.works(leaked)
