"""Applies stay safe under seeded schedules of errors, dropped messages and stale lists.

KEYCTL_FAULT_SCHEDULES sets how many schedules run, and `make faults` raises it.
"""

import os
import random

import pytest

from tests.support.destinations import KINDS
from tests.support.project import (
    FAULTS,
    html,
)
from tests.support.scenario import Scenario

KINDS_OF_FAULT = (*FAULTS.values(), html(502))


@pytest.mark.parametrize("seed", range(int(os.environ.get("KEYCTL_FAULT_SCHEDULES", "12"))))
def test_the_promises_hold_under_random_faults(project, aws, vault, seed):
    dice = random.Random(seed)
    kinds = {KINDS[seed % len(KINDS)], dice.choice(KINDS)}
    scenario = Scenario(project, sorted(kinds), mixed=True, aws=aws, vault=vault)
    rate = dice.choice((0.15, 0.3, 0.45))

    def unreliable(request, serve):
        return (
            dice.choice(KINDS_OF_FAULT)(request, serve) if dice.random() < rate else serve(request)
        )

    project.fail("*", "", unreliable, times=-1)
    project.sandbox.api.list_lag = dice.choice((0, 0.02, 3600))  # The last outlasts every wait.
    arguments = ("--allow-command", "--verbose", "--parallelism", dice.choice((1, 8)))
    for _ in range(dice.randint(1, 3)):
        assert project.apply(*arguments, code=None).code in (0, 1)
        scenario.assert_no_outage()
    project.faults.clear()
    project.sandbox.api.list_lag = 0
    project.apply(*arguments)
    scenario.assert_promises()
