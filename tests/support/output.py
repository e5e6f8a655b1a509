"""Runs `keyctl output`, and follows its advice."""

import json
import os
import re
import shlex

from reconciler.system.schema_files import validator


def halves(credential):
    return credential["keyId"], credential["keySecret"]


def printed(project, handle, *arguments):
    """The credential that `output` prints, which must not be on stderr too."""
    ran = project.run("output", handle, "-v", *arguments)
    validator("output").validate(document := json.loads(ran.out))
    assert not any(half in ran.err for half in (*halves(document), *project.issued))
    return document


def withheld(project, handle, *arguments):
    """The error of an `output` that must print no credential at all."""
    ran = project.run("output", handle, "-v", *arguments, code=1)
    assert ran.out == ""
    assert not any(half in ran.err for half in project.issued)
    return ran.err


def follow(project, message):
    """Run each keyctl command that a message recommends."""
    command_lines = re.findall(r"`keyctl ([^`]+)`", message)
    assert command_lines, message
    for words in map(shlex.split, command_lines):
        approval = ["--auto-approve"] if words[0] in ("apply", "rotate") else []
        project.run(*words, *approval)


def sign_out():
    del os.environ["CLICKHOUSE_CLOUD_API_KEY"], os.environ["CLICKHOUSE_CLOUD_API_SECRET"]
