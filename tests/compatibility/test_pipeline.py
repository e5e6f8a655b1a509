"""`init --upgrade`, on the pipelines that the latest release wrote."""

import pytest

from tests.pipelines.test_init import tree
from tests.support.remote import SOURCE

OLD, NEW = "1" * 40, "0" * 40
pytestmark = pytest.mark.parametrize("version", [2], indirect=True)


@pytest.mark.parametrize("url", [SOURCE[:-41], "https://git.example.test/keyctl.git"])
def test_on_github_only_the_pins_move(project, remote, released, url):
    released("init", "--source", f"{url}@{OLD}")
    edited = project.folder / ".github/workflows/keyctl-rotate.yml"
    edited.write_text(
        edited.read_text().replace("43 9", "5 4") + f"      - uses: a/b@{OLD} # Ours\n"
    )
    before, mark = tree(project), len(project.requests)
    said = project.run("init", "--upgrade", "--source", f"{url}@{NEW}").out
    assert project.requests[mark:] == []
    del before["keys.schema.json"]
    for name, text in before.items():
        assert tree(project)[name] == text.replace(OLD, NEW).replace(f"a/b@{NEW}", f"a/b@{OLD}")
    for news in (
        "jobs.plan.steps.with.strict",
        "jobs.check",
        "Missing .github/workflows/keyctl-rev",
    ):
        assert news in said
    assert "owner" in tree(project)["keys.schema.json"]
    assert "Moved" not in project.run("init", "--upgrade", "--source", f"{url}@{NEW}").out


def test_on_gitlab_it_also_installs_from_the_lock(project, remote, released):
    released("init", "--ci", "gitlab", "--source", SOURCE.replace(NEW, OLD))
    assert "init --upgrade" in project.run("init", "--source", SOURCE).err
    said = project.run("init", "--upgrade", "--source", SOURCE).out
    text = tree(project)[".gitlab/keyctl.yml"]
    assert (NEW in text, OLD in text, "pip install" in text) == (True, False, False)
    assert "keyctl-apply.allow_failure" in said
    assert "init --upgrade" not in project.run("init", "--source", SOURCE).err
