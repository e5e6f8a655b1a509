"""The table of `keyctl status` fits a terminal by leaving out columns, and never splits a cell."""

import re

import pytest

from tests.support.command_line import lines_at_width


@pytest.fixture
def keys(project):
    block = {"expireAfter": "40d", "rotation": {"every": "30d"}, "owner": "@acme/data-platform"}
    project.write({"grafana-prod": block, "etl": {}}).apply()
    project.works(project.secret("etl"))
    project.travel(days=15, hours=1)
    return project


def table(lines):
    """The cells of each row, by the titles of their columns, without the bars."""
    rows = [line.replace("Life", "") for line in lines[: lines.index("")] if "─" not in line]
    titles, *rows = [re.split(r"\s{2,}", re.sub("[━╸╺]", "", row).strip()) for row in rows]
    return [dict(zip(titles, row, strict=True)) for row in rows]


@pytest.mark.parametrize(
    ("width", "hidden"),
    [
        (22, "Last used, Next rotation, Expires, Destination, Key ID, Owner"),
        (60, "Last used, Destination, Owner"),
        (80, "Destination, Owner"),
        (100, "Destination"),
    ],
)
def test_the_least_useful_columns_are_left_out_and_named(keys, width, hidden):
    lines = lines_at_width("status", width=width)

    whole_rows = table(keys.run("status").out.splitlines())
    assert table(lines) == [
        {title: cell for title, cell in row.items() if title not in hidden.split(", ")}
        for row in whole_rows
    ]
    assert max(map(len, lines)) <= width
    words = " ".join(" ".join(lines).split())
    assert f"{hidden}." in words
    assert "`--format json`" in words


def test_the_width_that_the_note_names_shows_every_column(keys):
    words = " ".join(" ".join(lines_at_width("status", width=80)).split())
    width = int(re.search(r"(\d+) characters", words)[1])

    lines = lines_at_width("status", width=width)
    assert table(lines) == table(keys.run("status").out.splitlines())
    assert "Not shown" not in "".join(lines)
    assert "Not shown" in "".join(lines_at_width("status", width=width - 1))


def test_the_command_in_an_alarm_stays_on_one_line(keys):
    keys.travel(days=17)
    assert any(re.search("`keyctl rotate .*`", line) for line in lines_at_width("status", width=30))


def test_an_empty_column_gives_way_to_one_with_values(project):
    project.write({"etl": {}}).apply()
    (row,) = table(lines_at_width("status", width=40))
    assert "Last used" in row
    assert "Next rotation" not in row
