"""Records what a release stores and hashes, for tests/plans/test_released_digests.py.

Run `python -m tests.support.record_release COMMIT` once for each release. It takes that commit's
code from Git, and runs the code against the commit's own sandbox. It must import nothing of today's
keyctl, because values from today's code would prove nothing about the release.
"""

import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from jsonschema import Draft202012Validator

from tests.support.release_manifests import DEFAULTS, EDITS

ROOT = Path(__file__).resolve().parents[2]
RECORDINGS = ROOT / "tests/fixtures/releases"
SANDBOX = Path(".keyctl/sandbox")
APPLIED_AT = datetime(2031, 1, 1, tzinfo=UTC)
PLANNED_AT = APPLIED_AT + timedelta(days=31)  # By now, a monthly rotation is due.
LEAKED_HANDLE = "replace-leaked"


def record(commit):
    """Run a release, and keep its files and digests in a new folder of fixtures."""
    recording = RECORDINGS / commit
    if recording.exists():
        sys.exit(f"{recording} exists. A release is recorded only once.")

    with TemporaryDirectory() as source, TemporaryDirectory() as project, chdir(project):
        _import_release(commit, Path(source))
        edits = edits_accepted_by(Path(source) / "schemas/manifest.schema.json")

        _set_sandbox_clock(APPLIED_AT)
        _apply_first_manifest(edits)

        _set_sandbox_clock(PLANNED_AT)
        _prepare_second_manifest(edits)
        _run("plan", "--replace", LEAKED_HANDLE, "--out", "plan.json")
        Path("digests.json").write_text(json.dumps(_digests(), indent=2) + "\n")

        recording.mkdir(parents=True)
        for path in ("keys.yaml", "plan.json", "digests.json"):
            shutil.copy(path, recording)
        for path in SANDBOX.glob("*.json"):
            shutil.copy(path, recording)


def _import_release(commit, folder):
    """Unpack a commit into a folder, and make `import reconciler` load the code from there."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    sys.path.insert(0, os.fspath(folder))

    import reconciler

    assert Path(reconciler.__file__).is_relative_to(folder), "today's keyctl was imported"


def edits_accepted_by(schema_path):
    """Return the edits that use only the manifest fields which the release knows."""
    validator = Draft202012Validator(json.loads(schema_path.read_text()))
    accepted_edits = {}
    for handle, (before, after) in EDITS.items():
        keys = {"before": before or {}, "after": after or {}}
        if validator.is_valid({"version": 1, "keys": keys}):
            accepted_edits[handle] = (before, after)
    return accepted_edits


def _set_sandbox_clock(moment):
    from reconciler.sandbox.organization import Organization

    Organization.now = lambda self: moment


def _run(*arguments):
    """Run one of the release's commands against its sandbox."""
    from reconciler import cli

    with redirect_stdout(io.StringIO()) as output:
        status = cli.run([*arguments, "--sandbox"])
    assert status == 0, output.getvalue()


def _write_manifest(keys):
    manifest = {"version": 1, "defaults": DEFAULTS, "keys": keys}
    # A round trip through JSON keeps PyYAML from writing anchors for the blocks that keys share.
    text = yaml.safe_dump(json.loads(json.dumps(manifest)), default_flow_style=None)
    Path("keys.yaml").write_text(text)


def _apply_first_manifest(edits):
    """Create the keys that exist before the plan, and rotate one so that there is an old key."""
    keys = {handle: before for handle, (before, _) in edits.items() if before is not None}
    _write_manifest({**keys, "delete-old-key": {"rotation": {"trigger": "1"}}})
    _run("apply", "--auto-approve")
    _write_manifest(keys)
    _run("apply", "--auto-approve")


def _prepare_second_manifest(edits):
    """Write the edited manifest, and bring about an import, drift and a key deleted by hand."""
    records = json.loads((SANDBOX / "keys.state.json").read_text())["keys"]
    _run("state", "rm", "import")

    cloud = json.loads((SANDBOX / "cloud.json").read_text())
    cloud["keys"][records["drifted"]["id"]]["name"] = "renamed in the console"
    del cloud["keys"][records["deleted-outside"]["id"]]
    cloud["log"] = []  # No plan reads the activity log, which would double the file's size.
    (SANDBOX / "cloud.json").write_text(json.dumps(cloud) + "\n")

    keys = {handle: after for handle, (_, after) in edits.items() if after is not None}
    keys["import"] = {**keys["import"], "importId": records["import"]["id"]}
    _write_manifest(keys)


def _digests():
    """Return the release's digest of the plan, and each key's review steps and digest."""
    import reconciler

    workspace = reconciler.load(sandbox=True)
    plan = reconciler.plan(workspace, replace=[LEAKED_HANDLE])
    return {"plan": plan.digest, "keys": _digests_by_handle(plan)}


def _digests_by_handle(plan):
    """Return each key's review steps and digest, under the names that this release has for them."""
    if hasattr(plan, "review_steps"):
        from reconciler.plans.steps import key_digest

        steps_by_handle = plan.review_steps
    elif hasattr(plan, "to_review"):  # The release fb55a58.
        from reconciler.model.digest import of_steps as key_digest

        steps_by_handle = plan.to_review
    else:
        return {}  # The first two releases reviewed only whole plans.

    return {
        handle: {"digest": key_digest(steps), "steps": sorted(steps)}
        for handle, steps in steps_by_handle.items()
    }


if __name__ == "__main__":
    (release_commit,) = sys.argv[1:]
    record(release_commit)
