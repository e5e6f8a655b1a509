"""`keyctl revoke` and `--replace` take the leaked secret, and never repeat it."""

import os
import pty

import pytest

from reconciler.model.keys import HashData
from tests.support.command_line import run_on_terminal
from tests.support.project import drop_reply, refuse

OWN_CREDENTIAL = {"keyId": "k" * 20, "keySecret": "made:by-its-owner"}
OWN_HASHES = HashData.from_credential(*OWN_CREDENTIAL.values()).to_json()


def revoke(project, key, code=0):
    return project.run("revoke", key, "--auto-approve", "--verbose", code=code)


def joined(credential):
    return f"{credential['keyId']}:{credential['keySecret']}"


def pipe_holding(content):
    reader, writer = os.pipe()
    os.write(writer, content)
    os.close(writer)
    return os.fdopen(reader, "rb")


def revoke_from_pipe(project, content, *options, code=0):
    with pipe_holding(content) as stdin:
        return project.spawn("revoke", "-", *options, stdin=stdin, code=code)


@pytest.fixture
def leaked(project):
    """A key's credential. The test fails if any output or the state has its secret."""
    project.write({"etl": {"rotation": {"every": "30d"}}, "other": {}}).apply()
    credential = project.secret("etl")
    yield credential
    assert credential["keySecret"] not in "".join(project.output)
    assert credential["keySecret"].encode() not in project.state_bytes()


@pytest.mark.parametrize("form", ["{keySecret}", "{keyId}:{keySecret}", ":{keySecret}"])
def test_the_secret_names_its_key(project, leaked, form):
    revoke(project, form.format(**leaked))
    assert (project.works(leaked), project.works(project.secret("other"))) == (False, True)


def test_an_old_keys_secret_spares_the_current_key(project, leaked):
    project.travel(days=30)
    project.rotate()
    revoke(project, leaked["keySecret"])
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)


def test_the_secret_of_a_deleted_key_disables_no_other(project, leaked):
    project.org.delete(leaked["id"])
    assert "deleted already" in revoke(project, leaked["keySecret"], code=1).err


def test_halves_of_two_credentials_are_refused(project, leaked):
    mixed = {**leaked, "keyId": project.secret("other")["keyId"]}
    assert "several keys match" in revoke(project, joined(mixed), code=1).err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_secret_is_read_from_stdin(project, leaked, encoding):
    revoke_from_pipe(project, f"{leaked['keySecret']}\r\n".encode(encoding), "--auto-approve")
    assert not project.works(leaked)


@pytest.mark.parametrize("line_count", [0, 2])
def test_stdin_must_name_exactly_one_key(project, leaked, line_count):
    content = f"{leaked['keySecret']}\n".encode() * line_count
    assert "one line" in revoke_from_pipe(project, content, "--auto-approve", code=1).err


def test_a_piped_secret_is_no_approval(project, leaked):
    assert "--auto-approve" in revoke_from_pipe(project, leaked["keySecret"].encode(), code=1).err
    assert project.works(leaked)


def test_with_a_piped_secret_the_terminal_is_asked_for_approval(project, leaked):
    ours, theirs = pty.openpty()
    terminal_name = os.ttyname(theirs)
    os.write(ours, b"yes\n")
    with pipe_holding(leaked["keySecret"].encode()) as stdin:
        project.spawn(
            "revoke",
            "-",
            stdin=stdin,
            stderr=theirs,
            start_new_session=True,
            # The first terminal that a new session opens becomes its /dev/tty.
            preexec_fn=lambda: os.close(os.open(terminal_name, os.O_RDWR)),
        )
    os.close(ours)
    os.close(theirs)
    assert not project.works(leaked)


def test_a_terminal_prompts_for_the_secret_without_echo(project, leaked):
    typed = [(b"Leaked secret", f"{leaked['keySecret']}\n".encode()), (b"'yes'", b"yes\n")]
    status, seen = run_on_terminal(project, "revoke", "-", typed=typed)
    assert (status, leaked["keySecret"] in seen, project.works(leaked)) == (0, False, False)


@pytest.mark.parametrize(
    "command_line",
    ["revoke etl {}", "revoke etl -f {}", "{}", "plan {}", "plan --target {}", "plan --format {}"],
)
def test_a_mistaken_command_does_not_repeat_the_secret(project, leaked, command_line):
    ran = project.run(*command_line.format(leaked["keySecret"]).split(), code=1)
    assert leaked["keySecret"] not in ran.text


def test_an_extra_argument_is_not_repeated_whatever_its_form(project):
    assert "hunter2" not in project.run("revoke", "etl", "hunter2", code=1).text


@pytest.mark.parametrize("given", [OWN_CREDENTIAL["keySecret"], joined(OWN_CREDENTIAL)])
def test_a_hash_data_key_is_found_by_its_secret(project, given):
    project.write({"own": {"hashData": OWN_HASHES}}).apply()
    assert OWN_CREDENTIAL["keySecret"] not in revoke(project, given).text
    assert not project.works(OWN_CREDENTIAL)


def test_a_whole_credential_is_found_after_its_hashes_have_left_the_manifest(project):
    project.write({"own": {"hashData": OWN_HASHES}}).apply()
    project.org.keys[project.id_of("own")]["hashData"]["keyIdSuffix"] = "none"
    revoke(project.write({}), joined(OWN_CREDENTIAL))
    assert not project.works(OWN_CREDENTIAL)


def test_the_key_of_an_unanswered_create_is_found_by_its_secret(project):
    def create_then_lose_contact(request, serve):
        project.fail("GET", "/keys", refuse(503), times=-1)
        return drop_reply(request, serve)

    project.fail("POST", "/keys", create_then_lose_contact)
    project.write({"own": {"hashData": OWN_HASHES}}).apply(code=1)
    project.faults.clear()
    assert project.works(OWN_CREDENTIAL)

    revoke(project, OWN_CREDENTIAL["keySecret"])

    assert not project.works(OWN_CREDENTIAL)


def test_an_imported_keys_secret_gets_advice_that_works(project, leaked):
    imported = project.stranger("legacy")
    project.write({"etl": {}, "other": {}, "legacy": {"importId": imported["id"]}}).apply()

    ran = revoke(project, imported["keySecret"], code=1)

    assert "Key ID" in ran.err
    assert "by their secrets: legacy." in ran.err
    assert imported["keySecret"] not in ran.text
    revoke(project, joined(imported))
    assert not project.works(imported)


def test_replace_takes_the_secret_and_saves_only_the_handle(project, leaked):
    secret = leaked["keySecret"]
    project.run("plan", "--replace", secret, "--target", secret, "--out", "plan.json")
    assert secret not in (project.folder / "plan.json").read_text()

    project.run("apply", "plan.json")

    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)


def test_no_commit_has_the_secret(project, remote):
    project.write({"etl": {}}, backend="git:keys").apply()
    secret = project.secret("etl")["keySecret"]
    revoke(project, secret)
    project.apply("--replace", secret, "--target", secret)
    assert secret not in "".join([*remote.log(), *project.output])


def test_a_generated_secret_has_the_form_that_scanners_look_for(project):
    secret = project.run("hash", "--generate").err.split()[-1]
    assert (secret[:4], len(secret), secret.isalnum()) == ("4b1d", 42, True)
