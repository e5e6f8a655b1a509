"""After a SIGKILL of `keyctl rotate HANDLE...`, the next run gives each named key a successor."""

import itertools

import pytest

from tests.support.killer import KILLED
from tests.support.scenario import fresh_project

ROTATE = ("rotate", "a", "b", "--auto-approve", "--parallelism=1")
NEXT_RUNS = {
    "the same command": ROTATE,
    "the daily job": ("rotate", "--auto-approve"),
    "a merge": ("apply", "--auto-approve", "--no-rotate"),
}


def repeat_until_it_succeeds(project):
    """Repeat the command. It may fail once, and succeeds only with credentials that are new."""
    seen = {handle: project.secret(handle) for handle in "ab"}
    ran = project.run(*ROTATE, code=None)
    if ran.code != 0:
        assert "only finishes" in ran.err, ran.text
        seen = {handle: project.secret(handle) for handle in "ab"}
        project.run(*ROTATE)

    for handle, credential in seen.items():
        assert project.secret(handle) != credential
        assert project.works(credential)


@pytest.mark.parametrize("next_run", NEXT_RUNS)
def test_the_next_run_finishes_every_named_key(killer, tmp_path, next_run):
    stride = 1 if next_run == "the same command" else 3
    for step in itertools.count(1, stride):
        with fresh_project(tmp_path / str(step)) as project:
            project.write({"a": {}, "b": {}}).apply()
            project.travel(hours=1)
            old = {handle: project.secret(handle) for handle in "ab"}
            state_before = project.state_bytes()

            ran = killer.run(project, step, *ROTATE)
            if ran.code != KILLED:
                assert (ran.code, step > 20) == (0, True), ran.text
                return
            if project.state_bytes() == state_before:
                assert project.names() == ["a", "b"]  # The rotation had not begun.
                continue

            if next_run == "the same command":
                repeat_until_it_succeeds(project)
            else:
                project.run(*NEXT_RUNS[next_run])
                assert project.names() == ["a", "a", "b", "b"], step

            for handle, credential in old.items():
                assert project.secret(handle) != credential
                assert project.works(project.secret(handle))
                assert project.works(credential)
            project.assert_converged()
