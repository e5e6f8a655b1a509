"""One run through import, review, merge, apply, drift and repair, with real processes and Git."""

import re
import subprocess

from tests.support.services import Clickhousectl


def test_import_review_merge_apply_drift_repair(project, tmp_path_factory):
    def git(*arguments):
        return subprocess.check_output(["git", *arguments], text=True)

    def commit_state():
        git("add", ".")
        git("commit", "-m", "Record the state")
        git("push", "origin", "main")

    origin = tmp_path_factory.mktemp("origin")
    git("init", "--bare", origin)
    git("init", "--initial-branch=main")
    git("remote", "add", "origin", origin)
    git("config", "user.name", "test")
    git("config", "user.email", "test@example.test")
    manifest = project.folder / "keys.yaml"
    reporting = project.stranger("Reporting")

    with manifest.open("w") as file:
        project.spawn("import", stdout=file)
    git("add", ".")
    git("commit", "-m", "Import")
    git("push", "origin", "main")
    project.spawn("apply", "--auto-approve")
    commit_state()
    assert project.writes() == []

    git("switch", "-c", "add-etl")
    manifest.write_text(
        manifest.read_text() + "  etl: {roles: [Admin], ipAccessList: [10.0.0.0/8]}\n"
    )
    git("commit", "-am", "Add etl")
    review = project.spawn("plan", "--format", "markdown", "--detailed-exitcode", code=2).out
    assert "**admin-role** `etl`" in review

    git("switch", "main")
    git("merge", "add-etl")
    project.spawn("apply", "--expect", re.search("Digest: `(.*)`", review)[1])
    commit_state()
    assert project.works(project.secret("etl"))
    assert git("ls-tree", "-r", "--name-only", "origin/main").split() == [
        "keys.state.json",
        "keys.yaml",
    ]

    official = Clickhousectl(project.sandbox.url, tmp_path_factory.mktemp("home"))
    official.key("update", reporting["id"], "--ip-allow", "0.0.0.0/0")
    drift = project.spawn("drift", code=2).out
    assert "+ 0.0.0.0/0" in drift
    assert 'ipAccessList changed by api "sandbox admin" with "clickhousectl' in drift

    project.spawn("apply", "--auto-approve")
    assert project.spawn("drift").out == "No drift.\n"
    assert git("status", "--porcelain") in ("", " M keys.state.json\n")
