"""Prompts, colour and progress messages, with and without a terminal."""

import re

import pytest

from tests.support.command_line import run_on_terminal


def test_without_a_terminal_or_approval_apply_stops(project):
    assert "--auto-approve" in project.write({"app": {}}).spawn("apply", code=1).err
    assert project.writes() == []


@pytest.mark.parametrize(("answer", "code", "names"), [(b"yes\n", 0, ["app"]), (b"y\n", 1, [])])
def test_on_a_terminal_apply_asks(project, answer, code, names):
    status, seen = run_on_terminal(project.write({"app": {}}), "apply", typed=[(b"'yes'", answer)])
    assert (status, project.names()) == (code, names)
    assert "\x1b[32m+" in seen


def test_a_change_made_while_apply_asks_is_noticed(project):
    project.write({"app": {}}).apply()
    project.write({"app": {"name": "new"}})
    status, seen = run_on_terminal(
        project,
        "apply",
        typed=[(b"'yes'", b"yes\n")],
        before_typing=lambda: project.org.update(project.id_of("app"), {"name": "theirs"}),
    )
    assert (status, project.names()) == (1, ["theirs"])
    assert 'name was "app", and is now "theirs"' in seen


def test_no_colour_in_a_pipe_or_with_no_color(project):
    assert "\x1b" not in project.write({"app": {}}).run("plan").text
    assert "\x1b[3" not in run_on_terminal(project, "plan", NO_COLOR="1")[1]


def test_a_long_wait_says_why(project):
    project.budgets.writes, project.budgets.window = 2, 1.6
    project.write({name: {} for name in "abc"})
    status, seen = run_on_terminal(project, "apply", "--auto-approve")
    assert status == 0
    assert re.search(r"rate limit: \d s", seen)
    assert re.search("━.*  1/3", seen)
    assert "Waiting, rate limit: " in project.run("destroy", "--auto-approve").err
