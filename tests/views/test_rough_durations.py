"""A rough duration is rounded down, unless it is just short of a whole unit."""

from datetime import timedelta

import pytest

from reconciler.core.clock import format_age


@pytest.mark.parametrize(
    ("duration", "text"),
    [
        (timedelta(hours=72, seconds=-5), "3 days"),
        (timedelta(hours=48, seconds=-5), "2 days"),
        (timedelta(hours=24, seconds=-5), "24 h"),
        (timedelta(minutes=10, seconds=-1), "10 min"),
        (timedelta(hours=62), "2 days"),
        (timedelta(hours=36), "36 h"),
        (timedelta(seconds=40), "40 s"),
    ],
)
def test_a_few_missing_seconds_do_not_cost_a_whole_unit(duration, text):
    assert format_age(duration) == text
