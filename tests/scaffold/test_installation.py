"""The source that a pipeline gets after `pip install .` in a clone of keyctl."""

import shutil

import pytest

from reconciler.scaffold import installation
from reconciler.scaffold.errors import PipelineUnavailable
from reconciler.scaffold.source import Source, choose_source
from tests.support.files import read_files
from tests.support.remote import git

ORIGIN = "https://github.com/acme/keyctl"


class Clone:
    """A tiny stand-in for a clone of keyctl, whose origin is never contacted."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "reconciler").mkdir()
        git(folder, "init", "--initial-branch=main")
        git(folder, "remote", "add", "origin", f"https://user:s3cret@{ORIGIN[8:]}.git")
        self.first_commit = self.commit("reconciler/a.py", "first")
        self.mark_pushed()

    def commit(self, name, text):
        (self.folder / name).write_text(text)
        git(self.folder, "add", ".")
        git(self.folder, "commit", "-m", text)
        return git(self.folder, "rev-parse", "HEAD")

    def mark_pushed(self):
        git(self.folder, "update-ref", "refs/remotes/origin/main", "HEAD")


@pytest.fixture
def clone(tmp_path_factory):
    return Clone(tmp_path_factory.mktemp("clone"))


@pytest.fixture
def install(clone, installed_from, monkeypatch, tmp_path_factory):
    def run(editable=False):
        package = tmp_path_factory.mktemp("site") / "reconciler"
        shutil.copytree(clone.folder / "reconciler", package)
        (package / "__pycache__").mkdir()
        (package / "__pycache__/a.pyc").touch()
        monkeypatch.setattr(installation, "PACKAGE_FOLDER", package)
        installed_from(url=clone.folder.as_uri(), dir_info={"editable": True} if editable else {})

    return run


def default_source():
    return choose_source(None, may_be_local=False)


@pytest.mark.parametrize("editable", [False, True])
def test_a_pushed_clone_is_the_source(clone, install, editable):
    install(editable)
    (clone.folder / "notes.txt").write_text("This is no part of keyctl.")
    assert default_source() == Source(ORIGIN, clone.first_commit)


def test_a_clone_that_has_moved_on_gives_the_installed_commit(clone, install):
    install()
    clone.commit("reconciler/a.py", "second")
    clone.mark_pushed()
    (clone.folder / "reconciler/a.py").write_text("edited")
    assert default_source() == Source(ORIGIN, clone.first_commit)


@pytest.mark.parametrize("editable", [False, True])
@pytest.mark.parametrize("name", ["a.py", "new.py"])
def test_edited_code_has_no_source(clone, install, editable, name):
    (clone.folder / "reconciler" / name).write_text("edited")
    install(editable)
    with pytest.raises(PipelineUnavailable, match="differs from the commits"):
        default_source()


@pytest.mark.parametrize("editable", [False, True])
def test_a_commit_that_is_not_pushed_serves_only_a_named_repository(clone, install, editable):
    commit = clone.commit("reconciler/a.py", "second")
    install(editable)
    with pytest.raises(PipelineUnavailable, match="not been pushed to a branch of its origin"):
        default_source()
    assert choose_source("other/fork", may_be_local=False).action == f"other/fork@{commit}"


def test_a_clone_that_is_gone_has_no_source(clone, install):
    install()
    shutil.rmtree(clone.folder)
    with pytest.raises(PipelineUnavailable, match="is gone"):
        default_source()


@pytest.mark.parametrize(
    ("origin", "is_usable"),
    [
        ("https://user:s3cret@github.com/acme/keyctl.git", True),
        ("https://s3cret@git.example.test:8443/acme/keyctl", True),
        ("https://user:s3cret/more@github.com/acme/keyctl", False),
        ("https://git.example.test/acme/keyctl?token=s3cret", False),
        ("http://user:s3cret@git.example.test/acme/keyctl", False),
        ("git@github-work:acme/keyctl.git", False),
    ],
)
def test_a_token_in_the_origin_is_never_shown(project, remote, clone, install, origin, is_usable):
    git(clone.folder, "remote", "set-url", "origin", origin)
    install()
    said = project.run("init").text
    assert (".github/workflows/keyctl-plan.yml" in read_files(project)) == is_usable

    said += project.run("init", "--source", origin, "-f", "other.yaml", code=None).text
    assert "s3cret" not in said + str(read_files(project))


def test_a_clone_that_git_checks_out_with_crlf_is_the_source(clone, install):
    commit = clone.commit("reconciler/a.py", "one\ntwo\n")
    clone.mark_pushed()
    git(clone.folder, "config", "core.autocrlf", "true")
    (clone.folder / "reconciler/a.py").write_bytes(b"one\r\ntwo\r\n")
    install()
    assert default_source() == Source(ORIGIN, commit)
