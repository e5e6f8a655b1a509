"""Today's keyctl hashes and stores the same things as each release did, for the same input.

Every expected value comes from a release's own code, by way of tests/support/record_release.py.
These tests need no Git history, so that a new field which changes a digest fails in `make test`.
"""

import json
import shutil

import pytest

import reconciler
from reconciler.cloud.server_clock import ServerClock
from reconciler.sandbox.budgets import Budgets
from reconciler.sandbox.organization import Organization
from reconciler.state import document
from tests.support.record_release import (
    LEAKED_HANDLE,
    PLANNED_AT,
    RECORDINGS,
    SANDBOX,
    edits_accepted_by,
)
from tests.support.release_manifests import EDITS
from tests.support.services import ROOT

RELEASES = sorted(folder.name for folder in RECORDINGS.iterdir())
# These releases had earlier forms of the digest, which today's keyctl accepts but does not print.
FIRST_RELEASES = ("ec4e6e0", "7cfccde")
LATER_RELEASES = [release for release in RELEASES if release not in FIRST_RELEASES]

_WHAT_TO_DO = """
If you added a field to a key or a destination, leave the field out of the JSON while it is unset.
See "Add a field to a key" in CONTRIBUTING.md.
Do not edit tests/fixtures/releases/ or record it again: it holds what users already have."""
DIGEST_CHANGED = f"""Your change alters a digest that a release has given to users. After an
upgrade, their saved plans, `--expect` digests and approved pull requests would stop applying.
If the digest has to change, keep accepting its old form in reconciler/plans/earlier_digests.py.\
{_WHAT_TO_DO}"""
FILE_CHANGED = f"""Your change alters what keyctl stores for keys that use no new feature. An
upgrade would rewrite users' files, and a teammate's earlier release might no longer read them.\
{_WHAT_TO_DO}"""


@pytest.fixture
def recording(release, project, monkeypatch):
    """Puts a release's manifest, state and sandbox into the project, and returns their source."""
    folder = RECORDINGS / release
    shutil.copy(folder / "keys.yaml", project.folder)
    (project.folder / SANDBOX).mkdir(parents=True)
    for name in ("cloud.json", "keys.state.json"):
        shutil.copy(folder / name, project.folder / SANDBOX)
    # Stop both clocks. If only the sandbox's stopped, each reply would set keyctl's clock back.
    monkeypatch.setattr(Organization, "now", lambda self: PLANNED_AT)
    monkeypatch.setattr(ServerClock, "now", lambda self: PLANNED_AT)
    return folder


def plan_with_todays_code():
    return reconciler.plan(reconciler.load(sandbox=True), replace=[LEAKED_HANDLE])


def read_json(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_digest_is_still_accepted(recording):
    released_digest = read_json(recording / "digests.json")["plan"]
    is_accepted = plan_with_todays_code().has_digest(released_digest)
    assert is_accepted, DIGEST_CHANGED


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_the_digests_and_review_steps_are_the_released_ones(recording):
    released = read_json(recording / "digests.json")
    plan = plan_with_todays_code()
    digests_by_handle = {
        handle: {"digest": plan.digest_of(handle), "steps": sorted(steps)}
        for handle, steps in plan.review_steps.items()
    }
    assert digests_by_handle == released["keys"], DIGEST_CHANGED
    assert plan.digest == released["plan"], DIGEST_CHANGED


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_saved_plan_still_applies(project, recording, monkeypatch):
    # The plan makes more requests than the sandbox's rate limit lets through without a wait.
    monkeypatch.setattr(Budgets, "_request_limit", lambda self, budget: 10**6)
    ran = project.run("apply", "--sandbox", recording / "plan.json", code=None)
    assert ran.code == 0, f"{DIGEST_CHANGED}\n{ran.err}"
    assert project.actions("--sandbox") == []


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_state_is_written_back_unchanged(release):
    released_text = (RECORDINGS / release / "keys.state.json").read_text()
    todays_text = document.encode(document.decode(released_text.encode(), release))
    assert json.loads(todays_text) == json.loads(released_text), FILE_CHANGED


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_a_saved_plan_holds_what_the_release_saved(project, recording):
    project.run("plan", "--sandbox", "--replace", LEAKED_HANDLE, "--out", "plan.json")
    todays_plan = read_json(project.folder / "plan.json")
    released_plan = read_json(recording / "plan.json")

    assert todays_plan["basis"] == released_plan["basis"], FILE_CHANGED
    todays_fields = [change["fields"] for change in todays_plan["changes"]]
    assert todays_fields == [change["fields"] for change in released_plan["changes"]], FILE_CHANGED


def test_the_next_release_will_pin_every_sample_edit():
    # A recording skips each edit that its release's schema rejects, so a typo would go unnoticed.
    assert edits_accepted_by(ROOT / "schemas/manifest.schema.json").keys() == EDITS.keys()
