"""Plays a seeded history, and records what the team had before each command."""

import copy
import json
import os
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from tests.history.team import Team
from tests.support import github as github_stand_in
from tests.support import services, timing

MANIFEST, STATE = "keys.yaml", "keys.state.json"


class Situation(NamedTuple):
    """All that a command can see. It is plain JSON, so that it can be kept between runs."""

    seed: int
    step: int  # How many commands the history had run before.
    arguments: list  # The command that the history ran next.
    trouble: dict  # What went wrong in that command, as arguments for `Stage.cause_trouble`.
    now: str
    files: dict  # The project's folder, as `read_files` returns it.
    earlier_manifest: str  # The manifest before its latest edit.
    organization: dict
    credential: dict  # The environment variables with the key that keyctl runs with.
    vault: dict  # The version and the data of each secret, by path.
    github_secrets: dict
    github_updated: dict


def read_files(folder):
    """Return the content of each file outside .git. Latin-1 turns any bytes into text."""
    files = {}
    for parent, folders, names in os.walk(folder):
        if ".git" in folders:
            folders.remove(".git")
        for name in names:
            path = Path(parent, name)
            files[str(path.relative_to(folder))] = path.read_bytes().decode("latin-1")
    return files


def capture(world, *, seed, step, arguments, trouble, earlier_manifest):
    files = read_files(world.project.folder)
    credential_names = ("CLICKHOUSE_CLOUD_API_KEY", "CLICKHOUSE_CLOUD_API_SECRET")
    return Situation(
        seed=seed,
        step=step,
        arguments=list(arguments),
        trouble={
            "refused_method": trouble.refusing,
            "commands_fail": trouble.down,
            "tokens_expired": trouble.no_tokens,
        },
        now=world.now.isoformat(),
        # A killed run leaves temporary files, whose names are random.
        files={name: content for name, content in files.items() if not name.endswith(".tmp")},
        earlier_manifest=earlier_manifest,
        organization=copy.deepcopy(world.org.data),
        credential={name: os.environ[name] for name in credential_names},
        vault=_read_vault(world.places),
        github_secrets=dict(world.places.github.secrets[None]),
        github_updated=dict(world.places.github.updated),
    )


def _read_vault(places):
    secrets = {}
    for handle in sorted(places.shared):
        path = f"{places.prefix}/shared-{handle}"
        stored = places.vault.secrets.kv.v2.read_secret_version(path, raise_on_deleted_version=True)
        secrets[path] = {
            "version": stored["data"]["metadata"]["version"],
            "data": stored["data"]["data"],
        }
    return secrets


class Recorder:
    """Plays histories with the working tree. OpenBao starts with the first one."""

    def __init__(self):
        self._servers = ExitStack()
        self._vault_url = None
        self._home = self._servers.enter_context(tempfile.TemporaryDirectory())

    def close(self):
        self._servers.close()

    def record(self, seed):
        """Return the history's situations, and the promise that it broke, if it broke one."""
        situations, manifests = [], []

        def before_run(arguments, trouble):
            manifest = (team.world.project.folder / MANIFEST).read_text()
            if manifests[-1:] != [manifest]:
                manifests.append(manifest)
            situation = capture(
                team.world,
                seed=seed,
                step=len(situations),
                arguments=arguments,
                trouble=trouble,
                earlier_manifest=manifests[-2:][0],
            )
            situations.append(situation)

        broken_promise = None
        with self._surroundings() as (vault, github):
            team = Team(seed, vault, github, aws=None)
            team.world.before_run = before_run
            try:
                team.play()
            except AssertionError as error:
                broken_promise = repr(error)
            finally:
                team.world.close()
        return _without_repeats(situations), broken_promise

    @contextmanager
    def _surroundings(self):
        """Provide what the fixtures in conftest.py provide to the history tests."""
        if self._vault_url is None:
            self._vault_url = self._servers.enter_context(services.bao(self._home))
        with ExitStack() as stack:
            github = stack.enter_context(github_stand_in.serving())
            environment = {
                **services.SEALED,
                "PATH": os.environ["PATH"],
                "HOME": self._home,
                "VAULT_ADDR": self._vault_url,
                "VAULT_TOKEN": services.BAO_TOKEN,
                "GITHUB_API_URL": github.url,
                "GH_TOKEN": github_stand_in.ADMIN_TOKEN,
            }
            stack.enter_context(mock.patch.dict(os.environ, environment, clear=True))
            timing.shorten(lambda *patch: stack.enter_context(mock.patch.object(*patch)))
            yield services.vault_client(self._vault_url), github


def _without_repeats(situations):
    """Keep one of the situations that differ only by minutes, or by a key's last use.

    The last of them is kept, because a history looks before it changes anything.
    """
    distinct = {}
    for situation in situations:
        keys = [
            {**key, "usedAt": "usedAt" in key} for key in situation.organization["keys"].values()
        ]
        day = situation.now[:10]
        essence = [situation.files[MANIFEST], situation.files.get(STATE), keys, day]
        distinct[json.dumps(essence)] = situation
    return sorted(distinct.values(), key=lambda situation: situation.step)
