"""On a terminal, prose is broken between words, and what a user may copy stays in one piece."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reconciler.cli.wrapping import wrap
from tests.support.command_line import all_commands, lines_at_width, lines_on_terminal


@pytest.mark.parametrize(
    "lines",
    [
        ["error: one two three", "  four five"],
        ["    one two three", "    four five"],
        ["  ! one two three", "    four five"],
        ["  +/- one two three", "      four five"],
        ["[1/3] one two three", "      four five"],
        ["12. one two three", "    four five"],
        ["  \x1b[31m!\x1b[0m \x1b[1mone two three 10", "    four\x1b[0m five"],
        ["鍵鍵鍵鍵 鍵鍵鍵鍵", "  鍵鍵"],
    ],
)
def test_a_line_continues_with_a_hanging_indent(lines):
    assert wrap(f"{lines[0]} {lines[1].lstrip()}", 20).split("\n") == lines


@pytest.mark.parametrize(
    "copied",
    [
        "`keyctl apply --replace etl --target etl`",
        "--allow-reenable",
        "https://example.com/acme/keys/pull/12",
        "/home/ann/My Cloud Keys/Old Keys/keys.yaml",
        '"secrets of the data team/and of all the other teams/the etl key.json"',
        '"Organization API Reader"',
        '["*", "!sandbox admin"]',
        "2e198788-5d76-4a3d-b49c-932632d1a5c3",
        "Key ID ...v7iK",
        'Key ID ending "v7iK"',
    ],
)
def test_what_a_user_may_copy_stays_in_one_piece(copied):
    for width in range(1, 100):
        assert copied in wrap(f"  ! Before you go on, use ({copied}), and then wait.", width)


def test_a_long_quotation_is_wrapped_like_prose():
    wrapped = wrap(f'HTTP 400: "{"the server says a lot " * 5}".', 40)
    assert max(map(len, wrapped.split("\n"))) <= 40


def test_a_marker_stays_with_its_text():
    assert wrap("  ! 0123456789 ab", 10) == "  ! 0123456789\n    ab"


def test_the_indent_gives_way_to_a_word_that_barely_fits():
    assert wrap("      # run `keyctl rotate`", 18) == "      # run\n   `keyctl rotate`"


@given(st.text(alphabet='ab:/"`!# ', max_size=60), st.integers(min_value=-5, max_value=30))
def test_only_spaces_change_and_no_workflow_command_appears(text, width):
    wrapped = wrap(text, width)
    assert wrapped.split() == text.split()
    assert not any(line.lstrip().startswith("::") for line in wrapped.split("\n")[1:])


@pytest.fixture
def troubled(project):
    """A project about which every report has long lines to print."""
    project.write({"etl": {}, "grafana-production": {"expireAfter": "9d"}}).apply()
    project.travel(minutes=10)
    project.org.update(project.id_of("etl"), {"ipAccessList": [{"source": "0.0.0.0/0"}]})
    return project


@pytest.mark.parametrize(
    "command",
    [
        "check",
        "drift",
        "audit",
        "plan --replace etl",
        "state list",
        "revoke etl --auto-approve",
        "revoke no-such-key",
        "plan --out plan.json --no-refresh",
    ],
)
def test_a_narrow_terminal_gets_the_same_words_as_a_pipe(troubled, command):
    lines = lines_at_width(*command.split(), width=60)

    too_wide = [line for line in lines if len(line) > 60 and len(line.split()) > 1]
    assert too_wide == []
    piped = troubled.run(*command.split(), code=None).text
    assert len(" ".join(lines).split()) == len(piped.split())
    assert len(lines) > len(piped.splitlines())


def test_the_question_and_the_progress_fit_the_terminal(troubled):
    troubled.write({"etl": {}, "new": {}})
    lines = lines_on_terminal(troubled, "apply", width=40, typed=[(b"accepted", b"yes\n")])
    assert "Apply this plan? Only 'yes' is" in lines
    assert any(line.endswith("new: created key") for line in lines)


@pytest.mark.parametrize("output_format", ["json", "markdown"])
def test_json_and_markdown_are_not_wrapped_on_a_terminal(troubled, output_format):
    arguments = ("audit", "--format", output_format)
    piped = troubled.run(*arguments, code=2).out
    assert lines_at_width(*arguments, width=30) == piped.splitlines()


def test_yaml_and_credentials_are_not_wrapped_on_a_terminal(project):
    project.stranger("a key whose name has many words in it")
    piped = project.run("import").out
    assert piped in "\n".join(lines_at_width("import", width=20))

    lines = lines_at_width("hash", "--generate", width=20)
    assert any(len(line.split()) == 2 for line in lines if line.startswith("keySecret:"))


def test_columns_does_not_wrap_a_pipe(troubled, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    piped = troubled.run("audit", code=2).out
    assert max(map(len, piped.splitlines())) > 60


@pytest.mark.parametrize("width", [60, 80, 120])
def test_help_splits_no_option_and_no_command(width):
    for words in [(), *(words for words, _ in all_commands())]:
        help_text = "\n".join(lines_at_width(*words, "--help", width=width))
        prose, _, _examples = help_text.partition("\n  Example")
        for line in prose.splitlines():
            assert len(line) <= width
            assert not re.search(r"\w-$", line)
            assert line.count("`") % 2 == 0
