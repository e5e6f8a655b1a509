"""Sets a situation up again, runs commands in it, and writes down all that they do."""

import copy
import json
import os
import shlex
import shutil
import subprocess
from datetime import timedelta

import yaml

from tests.comparison.servers import VAULT_TOKEN, Servers, seeded_ids
from tests.comparison.situations import MANIFEST, read_files
from tests.support.github import ADMIN_TOKEN, REPOSITORY, WORKFLOW_TOKEN
from tests.support.services import SEALED

PULL_REQUEST = 7
READ_ONLY_ROLE = "Organization API Reader"
_MAKE_REPOSITORY = """
git init --quiet --template= --initial-branch=main
git init --quiet --template= --initial-branch=main --bare ../origin
git remote add origin ../origin
if [ "$1" = state-on-a-branch ] && [ -e keys.state.json ]; then
    blob=$(git hash-object -w keys.state.json)
    tree=$(printf '100644 blob %s\\tkeys.state.json' $blob | git mktree)
    git push --quiet origin $(git commit-tree -m state $tree):refs/heads/keyctl-state/keys
    rm keys.state.json
fi
git add -- . ':!.keyctl'
git commit --quiet --message 'Edit the keys'
git push --quiet origin main
git rev-parse HEAD
"""


class Stage:
    """One situation, for one version. Each command adds an entry to `transcript`."""

    def __init__(self, situation, version, listener, scratch):
        self.situation = situation
        self.transcript = []
        self.servers = Servers(situation)
        self._version = version
        self._listener = listener
        self._root = scratch / "stage"
        self._folder = self._root / "team"
        self._head = None  # The commit of the checkout, once there is a repository.
        self._variables = dict(situation.credential)
        shutil.rmtree(self._root, ignore_errors=True)
        for name, content in situation.files.items():
            self.write_file(name, content)

    # Changes to the situation.

    def write_file(self, name, content):
        path = self._folder / name
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_bytes(content.encode("latin-1"))

    def remove_file(self, name):
        (self._folder / name).unlink(missing_ok=True)

    def read_manifest(self):
        return yaml.safe_load((self._folder / MANIFEST).read_text())

    def write_manifest(self, manifest):
        self.write_file(MANIFEST, yaml.safe_dump(manifest, sort_keys=False))

    def wait(self, **duration):
        self.servers.now += timedelta(**duration)

    def cause_trouble(self, refused_method=None, commands_fail=False, tokens_expired=False):
        self.servers.refused_method = refused_method
        if commands_fail:
            self.write_file("down", "")
        if tokens_expired:
            self._variables |= {"VAULT_TOKEN": "has-run-out", "GH_TOKEN": "has-run-out"}

    def edit_in_the_console(self, key_id, settings):
        with seeded_ids(f"edit {key_id} {settings}"):
            self.servers.organization.update(key_id, settings)

    def run_with_a_read_only_key(self):
        organization = self.servers.organization
        role = next(role for role in organization.roles if role["name"] == READ_ONLY_ROLE)
        settings = {
            "name": "reader",
            "assignedRoleIds": [role["id"]],
            "ipAccessList": [{"source": "127.0.0.1"}],
        }
        with seeded_ids("reader"):
            created = organization.create(settings)
        self._variables["CLICKHOUSE_CLOUD_API_KEY"] = created["keyId"]
        self._variables["CLICKHOUSE_CLOUD_API_SECRET"] = created["keySecret"]

    def make_repository(self, state_on_a_branch=False):
        """Commit the folder, as the merge of a pull request, and push it to a new remote."""
        if state_on_a_branch:
            self.write_manifest({**self.read_manifest(), "backend": "git:keys"})
        where = "state-on-a-branch" if state_on_a_branch else "state-in-a-file"
        self._head = self._output_of("sh", "-ec", _MAKE_REPOSITORY, "sh", where).strip()
        self.servers.github.repository = self._root / "origin"
        self.servers.github.merges[self._head] = PULL_REQUEST

    # The released interfaces. Each method returns the command's entry in the transcript.

    def keyctl(self, *arguments):
        return self._run("keyctl", arguments)

    def python_api(self, *replaced_handles):
        return self._run("python-api", replaced_handles)

    def action(self, command, event, **inputs):
        """Run the GitHub Action, as that event would start it."""
        event_file = self._root / "event.json"
        is_pull_request = event == "pull_request"
        payload = {"pull_request": {"number": PULL_REQUEST}} if is_pull_request else {}
        event_file.write_text(json.dumps(payload))
        inputs = {"command": command, "comment": "true", "allow_command": "true", **inputs}
        shown = {f"INPUT_{name.upper()}": value for name, value in inputs.items()}
        shown["GITHUB_EVENT_NAME"] = event
        variables = {
            "INPUT_TOKEN": WORKFLOW_TOKEN,
            "GITHUB_ACTOR": "octocat",
            "GITHUB_BASE_REF": "main" if is_pull_request else "",
            "GITHUB_EVENT_PATH": str(event_file),
            "GITHUB_OUTPUT": str(self._root / "outputs"),
            "GITHUB_REF": f"refs/pull/{PULL_REQUEST}/merge"
            if is_pull_request
            else "refs/heads/main",
            "GITHUB_REPOSITORY": REPOSITORY,
            "GITHUB_RUN_ID": "1",
            "GITHUB_SHA": self._head or "",
            "GITHUB_STEP_SUMMARY": str(self._root / "summary"),
        }
        return self._run("reconciler.pipelines.github", ["run"], shown, variables)

    def gitlab(self, job, **shown):
        variables = {
            "CI_COMMIT_BRANCH": "main" if self._head else "",
            "CI_MERGE_REQUEST_TARGET_BRANCH_NAME": "main",
            "CI_PROJECT_URL": f"https://gitlab.invalid/{REPOSITORY}",
            "KEYCTL_ALLOW_COMMAND": "true",
            "KEYCTL_FILE": MANIFEST,
            "KEYCTL_PIP_PYTHON": "true",  # The extras are installed already.
        }
        return self._run("reconciler.pipelines.gitlab", [job], shown, variables)

    def _run(self, interface, arguments, shown_variables=None, other_variables=None):
        shown_variables = shown_variables or {}
        before, earlier_writes = self._observe(), len(self.servers.writes)
        url = self._listener.begin_command(self.servers)
        job = {
            "interface": interface,
            "arguments": list(arguments),
            "folder": str(self._folder),
            "environment": {
                **self._basic_environment(),
                "CLICKHOUSE_API_URL": f"{url}/cloud",
                "GITHUB_API_URL": f"{url}/github",
                "VAULT_ADDR": f"{url}/vault",
                "GH_TOKEN": ADMIN_TOKEN,
                "VAULT_TOKEN": VAULT_TOKEN,
                **self._variables,
                **shown_variables,
                **(other_variables or {}),
            },
            "timestamp": self.servers.now.timestamp(),
            "seed": f"{self.situation.seed} {self.situation.step} {len(self.transcript)}",
            "stdout": str(self._root / "stdout"),
            "stderr": str(self._root / "stderr"),
        }
        status = self._version.run(job)
        self._listener.end_command()

        settings = [f"{name}={value}" for name, value in shown_variables.items()]
        entry = {"command": shlex.join([*settings, interface, *arguments]), "status": status}
        for name in ("stdout", "stderr", "summary", "outputs"):
            entry[name] = self._take_output(name)
        entry["writes"] = self.servers.writes[earlier_writes:]
        after = self._observe()
        changed = sorted(name for name in before | after if before.get(name) != after.get(name))
        entry["changed"] = {name: after.get(name) for name in changed}
        self.transcript.append(self._without_local_names(entry, url))
        return self.transcript[-1]

    def _basic_environment(self):
        moment = self.servers.now.replace(microsecond=0).isoformat()
        environment = {
            **SEALED,
            "PATH": os.environ["PATH"],
            "HOME": str(self._root),
            "GIT_CEILING_DIRECTORIES": str(self._root),
            "GIT_CONFIG_NOSYSTEM": "1",
        }
        for role in ("AUTHOR", "COMMITTER"):
            environment[f"GIT_{role}_NAME"] = "Engineer"
            environment[f"GIT_{role}_EMAIL"] = "engineer@example.invalid"
            environment[f"GIT_{role}_DATE"] = moment
        return environment

    def _output_of(self, *command):
        environment = self._basic_environment()
        return subprocess.check_output(command, cwd=self._folder, env=environment, text=True)

    def _take_output(self, name):
        path = self._root / name
        if not path.exists():
            return ""
        text = path.read_text()
        path.unlink()
        return text

    def _observe(self):
        """Return all that a command can change, by name."""
        observed = {f"file {name}": text for name, text in read_files(self._folder).items()}
        data = self.servers.organization.data
        for key_id, key in data["keys"].items():
            # A read sets `usedAt` on the key that keyctl runs with, and reads may differ.
            observed[f"key {key_id}"] = {**key, "usedAt": None}
        observed["services"] = data["services"]
        observed["Vault"] = self.servers.vault.secrets
        observed["GitHub secrets"] = self.servers.github.secrets[None]
        if self._head:
            observed["remote"] = self._describe_remote()
        return copy.deepcopy(observed)

    def _describe_remote(self):
        """Return each new commit's message and diff, without the lock, which names a process."""
        log = ["log", "--all", "--topo-order", "--format=commit on %S%n%B", "--patch", "--text"]
        paths = ["--full-history", "--sparse", "--", ".", ":!lock.json"]
        command = ["git", "-C", "../origin", *log, f"^{self._head}", *paths]
        output = subprocess.check_output(command, cwd=self._folder, env=self._basic_environment())
        return output.decode("latin-1")

    def _without_local_names(self, entry, url):
        text = json.dumps(entry).replace(url, "<server>").replace(str(self._root), "<stage>")
        return json.loads(text)
