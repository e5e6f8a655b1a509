"""`keyctl hash`, which gives the `hashData` of a credential."""

import subprocess
import sys

import yaml

from tests.support.command_line import run_on_terminal


def test_hash_prompts_without_echo(project):
    typed = [(b"Key ID", b"typed-key-id\n"), (b"Key secret", b"typed-secret\n")]
    status, seen = run_on_terminal(project, "hash", typed=typed)
    assert (status, 'keyIdSuffix: "y-id"' in seen, "typed" in seen) == (0, True, False)


def hashed(*arguments, stdin=b""):
    command = [sys.executable, "-m", "reconciler", "hash", *arguments]
    return subprocess.run(command, input=stdin, capture_output=True)


def test_a_generated_credential_works_once_its_hashes_are_applied(project):
    ran = hashed("--generate")
    credential = yaml.safe_load(ran.stderr.partition(b"\n")[2])
    assert credential["keySecret"].encode() not in ran.stdout
    project.write({"laptop": yaml.safe_load(ran.stdout)}).apply()
    assert project.works(credential)
    typed = "\ufeff{keyId}\r\n{keySecret} \r\n".format(**credential)
    assert hashed(stdin=typed.encode()).stdout == ran.stdout


def test_hash_uses_the_documented_recipe_and_refuses_one_line():
    assert (
        b'keySecretHash: "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0="'
        in hashed(stdin=b"an-id\nabc\n").stdout
    )
    ran = hashed(stdin=b"only-a-secret\n")
    assert (ran.returncode, b"two lines" in ran.stderr, b"only-a" in ran.stderr) == (1, True, False)
