"""The table of codes agrees with the schemas, the docs and the command line."""

import json
import re

import pytest

from reconciler.cli.audit import audit
from reconciler.reports.codes import Code, Command, codes_reported_by
from tests.support.services import ROOT


def codes_in_schema(command):
    schema = json.loads((ROOT / "schemas" / f"{command.name.lower()}.schema.json").read_text())
    if command is Command.STATUS:
        items = schema["properties"]["keys"]["items"]["properties"]["alarms"]["items"]
    else:
        items = schema["properties"]["findings"]["items"]
    return items["properties"]["code"]["enum"]


def codes_in_docs(command):
    """Return the first column of the table in the command's section of docs/reports.md."""
    page = (ROOT / "docs" / "reports.md").read_text()
    _, section = page.split(f"\n## {command.name.lower()}\n")
    section = section.split("\n## ")[0]
    return re.findall(r"^\| `([a-z-]+)` \|", section, re.MULTILINE)


@pytest.mark.parametrize("command", Command)
def test_each_schema_allows_exactly_the_codes_of_its_command(command):
    assert sorted(codes_in_schema(command)) == sorted(codes_reported_by(command))


@pytest.mark.parametrize("command", [Command.STATUS, Command.AUDIT])
def test_the_docs_list_exactly_the_codes_of_the_command(command):
    assert sorted(codes_in_docs(command)) == sorted(codes_reported_by(command))


def test_the_docs_list_the_codes_that_check_adds_to_the_alarms_of_status():
    documented = codes_in_docs(Command.CHECK) + codes_in_docs(Command.STATUS)
    assert sorted(documented) == sorted(codes_reported_by(Command.CHECK))


def test_fail_on_takes_the_codes_of_audit():
    [fail_on] = [option for option in audit.params if "--fail-on" in option.opts]
    assert tuple(fail_on.type.choices) == codes_reported_by(Command.AUDIT)


def test_no_two_rows_have_the_same_text():
    # An enum would silently make the second row an alias, and drop its facts.
    assert list(Code.__members__) == [code.name for code in Code]
