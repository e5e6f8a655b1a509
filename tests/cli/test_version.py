"""`keyctl --version` shows the commit of the running code, and never another commit."""

import os
import shutil
import subprocess
import sys

import pytest

from reconciler.version import __version__
from tests.support.installation import OFFLINE, PIP, copy_of_keyctl
from tests.support.remote import git
from tests.support.services import ROOT

WITHOUT_COMMIT = f"keyctl {__version__}\n"


def with_commit(commit, remark=""):
    return f"keyctl {__version__} (commit {commit}{remark})\n"


def version_of(folder, **variables):
    """Return the output of `keyctl --version` for the copy of keyctl in a folder."""
    environment = {**os.environ, "PYTHONPATH": str(folder), **variables}
    command = [sys.executable, "-m", "reconciler", "--version"]
    return subprocess.check_output(
        command, cwd=folder, env=environment, stderr=subprocess.STDOUT, text=True
    )


def commit_all(folder):
    """Commit everything in a folder, which becomes a repository if it is none. Return the hash."""
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "--allow-empty", "-m", "Change something")
    return git(folder, "rev-parse", "HEAD")


def edit_code(folder):
    with (folder / "reconciler/api.py").open("a") as file:
        file.write("# An edit.\n")


def install(package, site):
    subprocess.run(
        [*PIP, "install", *OFFLINE, "--no-compile", "--target", site, package], check=True
    )
    return site


@pytest.fixture
def source(tmp_path):
    """A copy of keyctl's source, in no repository."""
    folder = copy_of_keyctl(tmp_path / "a source")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def commit(source, monkeypatch):
    """Makes the source a clone, whose only commit was checked out long ago."""
    with monkeypatch.context() as patch:
        patch.setenv("GIT_COMMITTER_DATE", "2020-01-01T00:00:00Z")
        return commit_all(source)


def test_a_checkout_shows_its_commit_and_marks_uncommitted_code(source, commit):
    (source / "keys.yaml").write_text("# This is no part of keyctl.")
    assert version_of(source) == with_commit(commit)

    edit_code(source)
    assert version_of(source) == with_commit(commit, ", with uncommitted changes")

    next_commit = commit_all(source)
    assert version_of(source) == with_commit(next_commit)

    git(source, "config", "status.showUntrackedFiles", "no")
    (source / "reconciler/new.py").touch()
    assert version_of(source) == with_commit(next_commit, ", with uncommitted changes")


def test_a_shallow_checkout_like_that_of_a_pipeline_shows_its_commit(source, commit, tmp_path):
    checkout = tmp_path / "checkout"
    git(tmp_path, "init", checkout)
    git(checkout, "fetch", "--depth=1", source.as_uri(), commit)
    git(checkout, "checkout", "FETCH_HEAD")
    assert version_of(checkout) == with_commit(commit)


def test_a_hook_of_another_repository_does_not_change_the_commit(source, commit, tmp_path):
    other_clone = tmp_path / "other"
    git(tmp_path, "clone", source, other_clone)
    edit_code(other_clone)
    commit_all(other_clone)
    variables_of_hook = {
        "GIT_DIR": str(other_clone / ".git"),
        "GIT_INDEX_FILE": str(other_clone / ".git/index"),
    }
    assert version_of(source, **variables_of_hook) == with_commit(commit)


def test_a_source_inside_another_repository_shows_no_commit(source, tmp_path):
    assert version_of(source) == WITHOUT_COMMIT
    commit_all(tmp_path)
    assert version_of(source) == WITHOUT_COMMIT


def test_a_source_at_the_top_of_another_repository_shows_no_commit(source):
    git(source, "init")
    assert version_of(source) == WITHOUT_COMMIT
    git(source, "commit", "--allow-empty", "-m", "Start another project")
    assert version_of(source) == WITHOUT_COMMIT


def test_a_checkout_that_git_cannot_read_shows_no_commit(source, commit, tmp_path):
    assert version_of(source, PATH=str(tmp_path / "no-programs")) == WITHOUT_COMMIT
    (source / ".git/config").write_text("[damaged")
    assert version_of(source) == WITHOUT_COMMIT


def test_an_install_from_a_git_url_shows_its_commit_until_it_is_edited(source, commit, tmp_path):
    site = install(f"git+{source.as_uri()}", tmp_path / "site")
    shutil.rmtree(source)
    commit_all(site)
    assert version_of(site) == with_commit(commit)
    assert version_of(site, PATH=str(tmp_path / "no-programs")) == with_commit(commit)

    (record,) = site.glob("*.dist-info/direct_url.json")
    record_text = record.read_text()
    for damaged_text in ("{damaged", "null", '{"url": "x", "vcs_info": null}', '{"dir_info": {}}'):
        record.write_text(damaged_text)
        assert version_of(site) == WITHOUT_COMMIT

    record.write_text(record_text)
    edit_code(site)
    assert version_of(site) == WITHOUT_COMMIT


def test_an_install_from_a_clone_keeps_its_commit_when_the_clone_moves_on(source, commit, tmp_path):
    site = install(source, tmp_path / "site")
    assert version_of(site) == with_commit(commit)
    assert version_of(site, PATH=str(tmp_path / "no-programs")) == WITHOUT_COMMIT

    (source / "README.md").write_text("This commit has the same code.")
    commit_all(source)
    assert version_of(site) == with_commit(commit)

    edit_code(source)
    commit_all(source)
    assert version_of(site) == with_commit(commit)

    shutil.rmtree(source)
    commit_all(tmp_path)
    assert version_of(site) == WITHOUT_COMMIT


def test_an_install_of_uncommitted_code_says_so(source, commit, tmp_path):
    edit_code(source)
    site = install(source, tmp_path / "site")
    git(source, "restore", ".")
    assert version_of(site) == (
        f"keyctl {__version__} (modified: no recent commit of its clone has this code)\n"
    )


def test_help_does_not_look_for_the_commit():
    code = "import sys; from reconciler import cli; cli.run(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"reconciler.scaffold", "reconciler.system.git", "importlib.metadata"} & {*loaded}
