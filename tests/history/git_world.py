"""A world with a Git remote: the manifest is on its main branch, and the state on another."""

import json
import os
import re
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import yaml

from reconciler import cli
from reconciler.pipelines import github as github_action
from tests.history.world import CALM, World
from tests.support.github import REPOSITORY, WORKFLOW_TOKEN
from tests.support.remote import Remote, git
from tests.support.services import ROOT

STATE_BRANCH = "keyctl-state/keys"
_ACTION_INPUTS = yaml.safe_load((ROOT / "action.yml").read_text())["inputs"]
_NEVER_COMMITTED = (".keyctl", "*.delivered*", "down")


class GitWorld(World):
    """The team's own folder is a clone that is always up to date."""

    def __init__(self, vault, github):
        super().__init__(vault, github)
        self.backend = "git:keys"
        self.scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self.remote = Remote(self.project, self.scratch)
        github.repository = self.remote.bare
        (self.project.folder / ".gitignore").write_text("\n".join(_NEVER_COMMITTED))
        self._pushed_manifest = None

    def run(self, *arguments, trouble=CALM):
        self.push_manifest()
        return super().run(*arguments, trouble=trouble)

    def push_manifest(self):
        """Put the manifest's edits, if there are any, on the main branch."""
        folder = self.project.folder
        self.write_manifest()
        manifest = (folder / "keys.yaml").read_text()
        if manifest == self._pushed_manifest:
            return
        with mock.patch.dict(os.environ, GIT_COMMITTER_DATE=self.now.isoformat()):
            git(folder, "add", ".")
            git(folder, "commit", "--message", "Edit the keys")
        git(folder, "push", "origin", "main")
        self._pushed_manifest = manifest

    # Laptops.

    def copy_to_a_laptop(self):
        """Return a colleague's folder, which is up to date now and never pulls by itself."""
        self.push_manifest()
        laptop = Path(tempfile.mkdtemp(dir=self.scratch), "laptop")
        return shutil.copytree(self.project.folder, laptop)

    def run_on(self, laptop, *arguments):
        self.story.append("# on the laptop")
        with chdir(laptop):
            return self.call(cli.run, arguments)

    def run_git_as_told(self, folder, message):
        """Run the first Git command that one of keyctl's messages recommends."""
        command = re.search("`git ([^`]+)`", message)
        assert command, "the message names no Git command"
        self.story.append(f"$ git {command[1]}")
        git(folder, *shlex.split(command[1]))

    # The pipeline.

    def merge_pull_request(self):
        """Plan the manifest's edits in a pull request, and merge it whatever that plan says."""
        self.write_manifest()
        self._run_action("plan", "pull_request", self.project.folder, no_rotate="true")
        self.push_manifest()
        commit = git(self.project.folder, "rev-parse", "HEAD")
        self.places.github.merges[commit] = self.remote.pull_request
        self.remote.pull_request += 1

    def run_job(self, command):
        """Run the GitHub Action in a fresh checkout: `apply` for a push, others on a schedule."""
        event = "push" if command == "apply" else "schedule"
        return self._run_action(command, event, self.remote.checkout())

    def _run_action(self, command, event, folder, **inputs):
        given = {name.replace("-", "_"): spec["default"] for name, spec in _ACTION_INPUTS.items()}
        given |= {"command": command, "token": WORKFLOW_TOKEN, "allow_command": "true", **inputs}
        variables = {f"INPUT_{name.upper()}": value for name, value in given.items()}
        variables |= self._runner_variables(event, folder)
        with mock.patch.dict(os.environ, variables), chdir(folder):
            return self.call(lambda _: github_action.main("run"), ("the Action's", command))

    def _runner_variables(self, event, folder):
        payload, ref = {}, "refs/heads/main"
        if event == "pull_request":
            number = self.remote.pull_request
            payload, ref = {"pull_request": {"number": number}}, f"refs/pull/{number}/merge"
        (self.scratch / "event").write_text(json.dumps(payload))
        return {
            "CI": "true",
            "GITHUB_BASE_REF": "main" if event == "pull_request" else "",
            "GITHUB_EVENT_NAME": event,
            "GITHUB_EVENT_PATH": str(self.scratch / "event"),
            "GITHUB_OUTPUT": str(self.scratch / "output"),
            "GITHUB_REF": ref,
            "GITHUB_REPOSITORY": REPOSITORY,
            "GITHUB_SHA": git(folder, "rev-parse", "HEAD"),
            "GITHUB_STEP_SUMMARY": str(self.scratch / "summary"),
        }

    # The state's branch.

    def state_commit(self):
        """Return the latest commit of the state's branch, or "" if there is no such branch."""
        return git(self.remote.bare, "branch", "--list", "--format=%(objectname)", STATE_BRANCH)

    def delete_state_branch(self):
        self.story.append(f"# delete the branch {STATE_BRANCH}")
        git(self.remote.bare, "branch", "--delete", "--force", STATE_BRANCH)
