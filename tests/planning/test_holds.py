"""Which work is held when a check finds an error, for each kind of run.

A row writes a plan's work as `handle.kind`, such as "a.rotation b.edit". `CHANGES` has the kinds.
Only the first section calls the code under test, so the tables do not depend on its shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import pytest

from reconciler.core.errors import Diagnostic
from reconciler.model.changes import (
    Action,
    Create,
    Delete,
    DeleteOld,
    Origin,
    Reason,
    Replace,
    Update,
)
from reconciler.model.lifecycle import Cause
from reconciler.planning import holds
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Hold, Recovery
from tests.support.plans import DAY, SETTINGS, build_plan, key_record, unfinished_create

# The code under test.

OPTIONS = {
    "apply": PlanOptions(),
    "no-rotate": PlanOptions(kind=RunKind.APPLY_WITHOUT_ROTATIONS),
    "rotate": PlanOptions(kind=RunKind.ROTATE),
    "merge": PlanOptions(kind=RunKind.MERGE),
}


def run_checks(plan, checks):
    return holds.hold_rejected_work(plan, checks)


def keep_only_revocations(plan, checks):
    return holds.keep_only_revocations(plan, checks)


# The words that the tables are written in.

EVERY_RUN = ("apply", "no-rotate", "rotate", "merge")
ALL_BUT_MERGE = ("apply", "no-rotate", "rotate")
APPLIES = ("apply", "no-rotate")
ROTATE_AND_MERGE = ("rotate", "merge")
MERGE = ("merge",)


def update(handle, **settings):
    before = key_record(f"{handle}-current")
    return Update(handle, before, before._replace(settings=SETTINGS._replace(**settings)))


def create(handle):
    return Create(handle, None, after=key_record(""), overlap=DAY, hash_data=None, cause=Cause.EDIT)


def replacement(handle, reason, origin, cause):
    return Replace(
        handle,
        before=key_record(f"{handle}-current"),
        after=key_record(""),
        reason=reason,
        origin=origin,
        cause=cause,
        overlap=DAY,
        hash_data=None,
        old_key_settings=SETTINGS,
    )


def delete_old_key(handle, reason, origin):
    return DeleteOld(handle, key_record(f"{handle}-old"), None, reason=reason, origin=origin)


CHANGES = {
    # The manifest or a flag asks for these.
    "edit": lambda h: update(h, name="renamed"),
    "disable": lambda h: update(h, state="disabled"),
    "create": create,
    "delete": lambda h: Delete(h, key_record(f"{h}-current"), None, Reason.UNDECLARED),
    "trigger": lambda h: replacement(h, Reason.NEW_TRIGGER, Origin.MANIFEST, Cause.EDIT),
    "replace": lambda h: replacement(h, Reason.ON_DEMAND, Origin.MANIFEST, Cause.SUSPECTED_LEAK),
    "replace-cut-off": lambda h: replacement(h, Reason.NEW_TRIGGER, Origin.MANIFEST, Cause.CUT_OFF),
    # The clock asks for these.
    "rotation": lambda h: replacement(h, Reason.SCHEDULE, Origin.CLOCK, Cause.SCHEDULE),
    "cut-overlap": lambda h: delete_old_key(h, Reason.OVERLAP_CUT, Origin.CLOCK),
    "delete-expired": lambda h: delete_old_key(h, Reason.OVERLAP_ENDED, Origin.CLOCK),
    # An earlier run began these.
    "finish-replace": lambda h: replacement(
        h, Reason.REPLACE_UNFINISHED, Origin.EARLIER_RUN, Cause.SUSPECTED_LEAK
    ),
    "delete-overdue": lambda h: delete_old_key(h, Reason.OVERDUE, Origin.EARLIER_RUN),
    "delete-revoked": lambda h: delete_old_key(h, Reason.REVOKED, Origin.EARLIER_RUN),
}


def build_work(name):
    handle, kind = name.split(".")
    if kind == "recovery":
        intent = unfinished_create(handle, key_record(f"{handle}-new"))
        return Recovery(intent, f"{handle}-new", "an earlier create was interrupted")
    return CHANGES[kind](handle)


def has_work(plan, name):
    return build_work(name) in (*plan.changes, *plan.recoveries)


def error(message, about=""):
    return Diagnostic(message).for_handles(*about.split())


def warning(message, about=""):
    return Diagnostic(message, severity="warning").for_handles(*about.split())


def always(diagnostic):
    """Make a check that reports the diagnostic, whatever the plan does."""
    return lambda plan: [diagnostic]


def reports(diagnostic, *, when, unless=None):
    """Make a check that reports the diagnostic for a plan that has some work and lacks another."""

    def check(plan):
        is_excused = unless is not None and has_work(plan, unless)
        return [diagnostic] if has_work(plan, when) and not is_excused else []

    return check


def rejects(name, unless=None):
    """Make a check that reports an error such as "a: bad edit" for a plan that has this work."""
    handle, kind = name.split(".")
    return reports(error(f"{handle}: bad {kind}", about=handle), when=name, unless=unless)


@dataclass(frozen=True)
class Given:
    work: str
    checks: tuple | list = ()
    diagnostics: tuple | list = ()  # The plan has these before the checks run.
    faults: tuple | list = ()  # Diagnostics from a planner that could not plan some key at all.
    already_held: str = ""
    outdated: str = ""
    runs_with: str = ""

    def plan(self, run):
        work = [build_work(name) for name in self.work.split()]
        return build_plan(
            options=OPTIONS[run],
            changes=[item for item in work if not isinstance(item, Recovery)],
            recoveries=[item for item in work if isinstance(item, Recovery)],
            diagnostics=[*self.faults, *self.diagnostics],
            faults=self.faults,
            holds=[Hold(handle, Action.MOVE, "earlier") for handle in self.already_held.split()],
            outdated=self.outdated.split(),
            runs_with=self.runs_with.split(),
        )


class Then(NamedTuple):
    work: str  # What is still in the plan. None of it is applied if there is an error.
    held: str = ""  # The handle and the action of each hold.
    errors: str = ""
    warnings: str = ""


def summarize(plan, given):
    def messages(severity):
        return ", ".join(each.message for each in plan.diagnostics if each.severity == severity)

    remaining = [name for name in given.work.split() if has_work(plan, name)]
    assert len(remaining) == len(plan.changes) + len(plan.recoveries)
    return Then(
        work=" ".join(remaining),
        held=", ".join(f"{hold.handle} {hold.action}" for hold in plan.holds),
        errors=messages("error"),
        warnings=messages("warning"),
    )


def row(name, given, expected):
    """Make one test for each kind of run. `expected` maps kinds of run to what they give."""
    assert sorted(run for runs in expected for run in runs) == sorted(EVERY_RUN)
    return [
        pytest.param(run, given, then, id=f"{name} ({run})")
        for runs, then in expected.items()
        for run in runs
    ]


# The tables.

CHECKED_PLANS = [
    *row(
        "a plan without errors is left alone",
        Given("a.rotation b.edit c.recovery", [rejects("d.edit")]),
        {EVERY_RUN: Then("a.rotation b.edit c.recovery")},
    ),
    *row("an empty plan stays empty", Given(""), {EVERY_RUN: Then("")}),
    *row(
        "a warning holds nothing, and is reported once",
        Given("a.rotation", [always(warning("odd", "a"))], diagnostics=[warning("odd", "a")]),
        {EVERY_RUN: Then("a.rotation", warnings="odd")},
    ),
    *row(
        "an error about no key refuses the plan",
        Given("a.rotation b.edit", [always(error("no quota"))]),
        {EVERY_RUN: Then("a.rotation b.edit", errors="no quota")},
    ),
    *row(
        "a refused plan holds nothing, and has the errors of every check",
        Given("a.rotation b.edit", [rejects("a.rotation"), always(error("no quota"))]),
        {EVERY_RUN: Then("a.rotation b.edit", errors="a: bad rotation, no quota")},
    ),
    *row(
        "a rejected rotation is held, and another key's edit goes ahead",
        Given("a.rotation b.edit", [rejects("a.rotation")]),
        {EVERY_RUN: Then("b.edit", held="a replace")},
    ),
    *row(
        "a rejected rotation is held, and another key's recovery goes ahead",
        Given("a.rotation b.recovery", [rejects("a.rotation")]),
        {EVERY_RUN: Then("b.recovery", held="a replace")},
    ),
    *row(
        "an apply with nothing else to do is refused",
        Given("a.rotation", [rejects("a.rotation")]),
        {
            APPLIES: Then("a.rotation", errors="a: bad rotation"),
            ROTATE_AND_MERGE: Then("", held="a replace"),
        },
    ),
    *row(
        "a rejected end of an earlier --replace is held",
        Given("a.finish-replace b.edit", [rejects("a.finish-replace")]),
        {EVERY_RUN: Then("b.edit", held="a replace")},
    ),
    *row(
        "only a merge holds a rejected edit",
        Given("a.edit b.rotation", [rejects("a.edit")]),
        {
            ALL_BUT_MERGE: Then("a.edit b.rotation", errors="a: bad edit"),
            MERGE: Then("b.rotation", held="a update"),
        },
    ),
    *row(
        "only a merge holds a rejected create",
        Given("a.create b.edit", [rejects("a.create")]),
        {
            ALL_BUT_MERGE: Then("a.create b.edit", errors="a: bad create"),
            MERGE: Then("b.edit", held="a create"),
        },
    ),
    *row(
        "only a merge holds a rejected delete",
        Given("a.delete b.edit", [rejects("a.delete")]),
        {
            ALL_BUT_MERGE: Then("a.delete b.edit", errors="a: bad delete"),
            MERGE: Then("b.edit", held="a delete"),
        },
    ),
    *row(
        "only a merge holds a rejected disabling",
        Given("a.disable b.edit", [rejects("a.disable")]),
        {
            ALL_BUT_MERGE: Then("a.disable b.edit", errors="a: bad disable"),
            MERGE: Then("b.edit", held="a update"),
        },
    ),
    *row(
        "a rejected edit refuses the plan, although a rejected rotation could be held",
        Given("a.edit b.rotation c.edit", [rejects("a.edit"), rejects("b.rotation")]),
        {
            ALL_BUT_MERGE: Then("a.edit b.rotation c.edit", errors="a: bad edit, b: bad rotation"),
            MERGE: Then("c.edit", held="a update, b replace"),
        },
    ),
    *row(
        "the clock's work is not held together with an edit of the same key",
        Given("a.delete-expired a.edit b.edit", [rejects("a.delete-expired")]),
        {
            ALL_BUT_MERGE: Then("a.delete-expired a.edit b.edit", errors="a: bad delete-expired"),
            MERGE: Then("b.edit", held="a delete"),
        },
    ),
    *row(
        "the new key is held first, but a merge holds the key's other work too",
        Given("a.delete-expired a.edit a.rotation", [rejects("a.rotation")]),
        {
            ALL_BUT_MERGE: Then("a.delete-expired a.edit", held="a replace"),
            MERGE: Then("", held="a replace"),
        },
    ),
    *row(
        "an overlap is not cut short for a new key that is held",
        Given("a.cut-overlap a.rotation b.edit", [rejects("a.rotation")]),
        {EVERY_RUN: Then("b.edit", held="a replace")},
    ),
    *row(
        "the key's other work is held next, if holding the new key is not enough",
        Given("a.delete-expired a.rotation b.edit", [rejects("a.delete-expired")]),
        {
            ALL_BUT_MERGE: Then("b.edit", held="a delete, a replace"),
            MERGE: Then("b.edit", held="a replace"),
        },
    ),
    *row(
        "a disabling does not wait for a new key that an edit asks for",
        Given("a.disable a.cut-overlap a.trigger", [rejects("a.trigger")]),
        {EVERY_RUN: Then("a.disable", held="a replace")},
    ),
    *row(
        "another key's disabling does not let a new key be held",
        Given("a.trigger b.disable", [rejects("a.trigger")]),
        {
            ALL_BUT_MERGE: Then("a.trigger b.disable", errors="a: bad trigger"),
            MERGE: Then("b.disable", held="a replace"),
        },
    ),
    *row(
        "a revoked key is deleted although its handle's other work is held",
        Given("a.delete-revoked a.delete-expired", [rejects("a.delete-expired")]),
        {EVERY_RUN: Then("a.delete-revoked", held="a delete")},
    ),
    *row(
        "an overdue key is deleted although its handle's other work is held, except in a merge",
        Given("a.delete-overdue a.delete-expired", [rejects("a.delete-expired")]),
        {
            ALL_BUT_MERGE: Then("a.delete-overdue", held="a delete"),
            MERGE: Then("", held="a delete"),
        },
    ),
    *row(
        "the deletion of a revoked key is held last",
        Given("a.delete-revoked b.edit", [rejects("a.delete-revoked")]),
        {
            ALL_BUT_MERGE: Then("b.edit", held="a delete"),
            MERGE: Then("b.edit", held="a delete, a update"),
        },
    ),
    *row(
        "a merge deletes a revoked key whose handle could not be planned",
        Given("a.delete-revoked", faults=[error("a: no such role", "a")]),
        {
            ALL_BUT_MERGE: Then("a.delete-revoked", errors="a: no such role"),
            MERGE: Then("a.delete-revoked", held="a update"),
        },
    ),
    *row(
        "only a merge holds a key that has an error and no work",
        Given("b.edit", diagnostics=[error("a: unclear", "a")]),
        {
            ALL_BUT_MERGE: Then("b.edit", errors="a: unclear"),
            MERGE: Then("b.edit", held="a update"),
        },
    ),
    *row(
        "an error that no hold clears refuses the plan",
        Given("a.rotation b.edit", [always(error("a: broken", "a"))]),
        {EVERY_RUN: Then("a.rotation b.edit", errors="a: broken")},
    ),
    *row(
        "a key whose state is out of date is held",
        Given("b.edit", diagnostics=[error("a: out of date", "a")], outdated="a"),
        {EVERY_RUN: Then("b.edit", held="a update")},
    ),
    *row(
        "a key whose state is out of date is not held twice",
        Given("b.edit", diagnostics=[error("a: out of date", "a")], outdated="a", already_held="a"),
        {EVERY_RUN: Then("b.edit", held="a move", errors="a: out of date")},
    ),
    *row(
        "a key whose state is out of date is held beside another key's hold",
        Given("b.edit", diagnostics=[error("a: out of date", "a")], outdated="a", already_held="c"),
        {EVERY_RUN: Then("b.edit", held="a update, c move")},
    ),
    *row(
        "a state that is out of date does not excuse a rejected edit",
        Given("a.edit b.edit", [rejects("a.edit")], outdated="a"),
        {
            ALL_BUT_MERGE: Then("a.edit b.edit", errors="a: bad edit"),
            MERGE: Then("b.edit", held="a update"),
        },
    ),
    *row(
        "an apply does not hold a rejected recovery",
        Given("a.recovery b.rotation", [rejects("a.recovery")]),
        {
            APPLIES: Then("a.recovery b.rotation", errors="a: bad recovery"),
            ROTATE_AND_MERGE: Then("b.rotation", held="a update"),
        },
    ),
    *row(
        "another key's recovery does not let a key without work be held",
        Given("b.recovery", diagnostics=[error("a: unclear", "a")]),
        {
            ALL_BUT_MERGE: Then("b.recovery", errors="a: unclear"),
            MERGE: Then("b.recovery", held="a update"),
        },
    ),
    *row(
        "a held key loses its recovery and its warnings, and other keys keep theirs",
        Given(
            "a.rotation a.recovery b.recovery",
            [rejects("a.rotation")],
            diagnostics=[warning("of a", "a"), warning("of b", "b"), warning("of no key")],
        ),
        {EVERY_RUN: Then("b.recovery", held="a replace", warnings="of b, of no key")},
    ),
    *row(
        "only a merge holds the rotation of a key that the planner found at fault",
        Given("a.rotation b.edit", faults=[error("a: no such role", "a")]),
        {
            ALL_BUT_MERGE: Then("a.rotation b.edit", errors="a: no such role"),
            MERGE: Then("b.edit", held="a replace"),
        },
    ),
    *row(
        "only a merge holds the recovery of a key that the planner found at fault",
        Given("a.recovery b.edit", faults=[error("a: no such role", "a")]),
        {
            ALL_BUT_MERGE: Then("a.recovery b.edit", errors="a: no such role"),
            MERGE: Then("b.edit", held="a update"),
        },
    ),
    *row(
        "a warning from the planner does not stop a hold",
        Given("a.rotation b.edit", [rejects("a.rotation")], faults=[warning("odd", "a")]),
        {EVERY_RUN: Then("b.edit", held="a replace")},
    ),
    *row(
        "an error about two keys holds only the rotation, but a merge holds both",
        Given("a.rotation b.edit", [reports(error("clash", "a b"), when="a.rotation")]),
        {
            ALL_BUT_MERGE: Then("b.edit", held="a replace"),
            MERGE: Then("", held="a replace, b update"),
        },
    ),
    *row(
        "a rotation that relied on held work is held too",
        Given(
            "a.rotation b.delete-expired c.edit",
            [rejects("b.delete-expired"), rejects("a.rotation", unless="b.delete-expired")],
        ),
        {EVERY_RUN: Then("c.edit", held="a replace, b delete")},
    ),
    *row(
        "an edit that relied on held work refuses the plan with the first error",
        Given(
            "a.create b.delete-expired c.edit",
            [rejects("b.delete-expired"), rejects("a.create", unless="b.delete-expired")],
        ),
        {
            ALL_BUT_MERGE: Then("a.create b.delete-expired c.edit", errors="b: bad delete-expired"),
            MERGE: Then("c.edit", held="a create, b delete"),
        },
    ),
]


@pytest.mark.parametrize(("run", "given", "expected"), CHECKED_PLANS)
def test_what_the_checks_hold(run, given, expected):
    plan = run_checks(given.plan(run), given.checks)
    assert summarize(plan, given) == expected


BAD_A = error("a: bad", "a")

PLANS_WITH_ERRORS = [
    *row(
        "a plan without errors is left alone",
        Given("a.edit b.disable", diagnostics=[warning("odd", "a")]),
        {EVERY_RUN: Then("a.edit b.disable", warnings="odd")},
    ),
    *row(
        "a plan without work stays refused",
        Given("", faults=[BAD_A]),
        {EVERY_RUN: Then("", errors="a: bad")},
    ),
    *row(
        "a plan without revocations stays refused",
        Given("a.edit b.rotation c.create d.trigger e.recovery", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("a.edit b.rotation c.create d.trigger e.recovery", errors="a: bad")},
    ),
    *row(
        "other deletions do not count as revocations",
        Given("a.edit b.delete c.delete-overdue d.delete-expired", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("a.edit b.delete c.delete-overdue d.delete-expired", errors="a: bad")},
    ),
    *row(
        "a disabling goes ahead, and all other work is held",
        Given("a.edit b.disable c.rotation d.recovery", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.disable", held="a update, c replace, d update")},
    ),
    *row(
        "a --replace goes ahead",
        Given("a.create b.replace", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.replace", held="a create")},
    ),
    *row(
        "the end of an earlier --replace goes ahead",
        Given("a.edit b.finish-replace", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.finish-replace", held="a update")},
    ),
    *row(
        "the replacement of a key that was cut off goes ahead",
        Given("a.edit b.replace-cut-off", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.replace-cut-off", held="a update")},
    ),
    *row(
        "a key that is being cut off keeps all its work",
        Given("a.edit b.disable b.trigger b.recovery", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.disable b.trigger b.recovery", held="a update")},
    ),
    *row(
        "a revoked key is deleted, and its handle's other work is held",
        Given("a.edit b.delete-revoked b.rotation", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.delete-revoked", held="a update, b replace")},
    ),
    *row(
        "a revoked key is deleted although the error is about its handle",
        Given("a.delete-revoked a.edit", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("a.delete-revoked", held="a update")},
    ),
    *row(
        "a revoked key that keyctl runs with is not deleted",
        Given("a.edit b.delete-revoked c.delete-revoked", diagnostics=[BAD_A], runs_with="b-old"),
        {EVERY_RUN: Then("c.delete-revoked", held="a update, b delete")},
    ),
    *row(
        "a revocation with an error of its own is held",
        Given("a.replace b.disable", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("b.disable", held="a replace")},
    ),
    *row(
        "a plan whose only revocation has an error stays refused",
        Given("a.disable b.edit", diagnostics=[BAD_A]),
        {EVERY_RUN: Then("a.disable b.edit", errors="a: bad")},
    ),
    *row(
        "an error about no key holds all but the revocations",
        Given("a.edit b.disable", diagnostics=[error("no quota")]),
        {EVERY_RUN: Then("b.disable", held="a update")},
    ),
    *row(
        "a check's error stands if the plan has only revocations",
        Given("b.disable", diagnostics=[error("no quota")]),
        {EVERY_RUN: Then("b.disable", errors="no quota")},
    ),
    *row(
        "a key that could not be planned is held, so that a revocation goes ahead",
        Given("b.disable", faults=[BAD_A]),
        {EVERY_RUN: Then("b.disable", held="a update")},
    ),
    *row(
        "the planner's error about no key does not stop a revocation",
        Given("b.disable", faults=[error("unknown role in the policy")]),
        {EVERY_RUN: Then("b.disable")},
    ),
    *row(
        "the warnings of the work that goes ahead are kept",
        Given(
            "a.edit b.disable",
            diagnostics=[BAD_A, warning("of a", "a"), warning("of b", "b"), warning("of no key")],
        ),
        {EVERY_RUN: Then("b.disable", held="a update", warnings="of b, of no key")},
    ),
    *row(
        "a revocation that relied on held work is held too",
        Given("a.delete b.replace c.disable", [rejects("b.replace", unless="a.delete")], [BAD_A]),
        {EVERY_RUN: Then("c.disable", held="a delete, b replace")},
    ),
    *row(
        "the only revocation relied on held work",
        Given("a.delete b.replace", [rejects("b.replace", unless="a.delete")], [BAD_A]),
        {
            ALL_BUT_MERGE: Then("b.replace", held="a delete", errors="b: bad replace"),
            MERGE: Then("", held="a delete, b replace"),
        },
    ),
    *row(
        "an error that the revocations meet too refuses them",
        Given("a.edit b.disable", [always(error("no access"))], [error("no access")]),
        {EVERY_RUN: Then("b.disable", held="a update", errors="no access")},
    ),
]


@pytest.mark.parametrize(("run", "given", "expected"), PLANS_WITH_ERRORS)
def test_what_goes_ahead_despite_errors(run, given, expected):
    plan = keep_only_revocations(given.plan(run), given.checks)
    assert summarize(plan, given) == expected


HOLD_MESSAGES = [
    *row(
        "a hold gives its key's first error, without the handle",
        Given("a.rotation b.edit", diagnostics=[error("a: first.", "a"), error("a: second.", "a")]),
        {EVERY_RUN: [("a", "first.", [])]},
    ),
    *row(
        "another handle at the start of the error stays",
        Given("a.rotation b.edit", diagnostics=[error("b: it clashes with a.", "a")]),
        {EVERY_RUN: [("a", "b: it clashes with a.", [])]},
    ),
    *row(
        "only a merge gives the digest and the steps that need a review",
        Given("a.disable a.trigger", diagnostics=[error("a: bad.", "a")]),
        {
            ALL_BUT_MERGE: [("a", "bad.", [])],
            MERGE: [
                (
                    "a",
                    "bad. Its digest is 8ae1e8d20305ca95b75f69c689e46982.",
                    ["06c626585a095b27", "baaff7123619111a"],
                )
            ],
        },
    ),
]


@pytest.mark.parametrize(("run", "given", "expected"), HOLD_MESSAGES)
def test_what_a_hold_says(run, given, expected):
    plan = run_checks(given.plan(run), given.checks)
    assert [
        (hold.handle, hold.message, sorted(hold.review_steps)) for hold in plan.holds
    ] == expected


@pytest.mark.parametrize("run", EVERY_RUN)
def test_work_without_an_error_of_its_own_says_which_error_it_waits_for(run):
    errors = [error("a: first.", "a"), error("b: second.", "b")]
    given = Given("a.rotation b.rotation c.rotation d.disable", faults=errors)

    plan = keep_only_revocations(given.plan(run), given.checks)

    assert [(hold.handle, hold.message) for hold in plan.holds] == [
        ("a", "first."),
        ("b", "second."),
        ("c", "keyctl applies only revocations until you fix this error: a: first."),
    ]
