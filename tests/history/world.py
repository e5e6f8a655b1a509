"""A team's organization, its secret stores and its pipeline, on a simulated clock.

Nothing here knows keyctl's insides: it runs commands, and watches the API and the destinations.
"""

import copy
import functools
import io
import itertools
import os
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import urllib3

from reconciler import cli
from reconciler.cloud import client
from reconciler.core import clock
from reconciler.execution import binding
from reconciler.sandbox import KEY_ID, KEY_SECRET
from reconciler.sandbox.messages import Rejection, envelope
from reconciler.state import bucket
from reconciler.system import aws as aws_clients
from tests.support.destinations import Destinations, members
from tests.support.endpoints import Service
from tests.support.killer import KILLED
from tests.support.project import FAULTS, Ran
from tests.support.scenario import fresh_project, hashes

START = datetime(2031, 1, 1, tzinfo=UTC)
OWN = "me"  # The handle of the key that the pipeline runs with, where keyctl manages that.
_shared_client = functools.cache(aws_clients.client)


class Killed(BaseException):
    """Raised at the fatal step and at every later one, so that nothing more reaches the outside."""


class Trouble(NamedTuple):
    """What goes wrong in one run."""

    killed_at: int | None = None
    faults: tuple = ()  # One for each request in turn. None lets that request through.
    refusing: str | None = None  # Every request for a key with this method gets a 503.
    lagging: bool = False
    late_404: bool = False
    down: bool = False  # Every command destination refuses its secret.
    no_tokens: bool = False  # Vault and GitHub let keyctl do nothing.
    suspended_at: int | None = None  # The run sleeps after this step, until `meanwhile` is done.
    meanwhile: Callable | None = None

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in self._asdict().items() if value)


CALM = Trouble()


def owned(handle, number):
    """A credential that its owner made, for `hashData`."""
    return {"keyId": f"owner-id-{handle}{number:03}", "keySecret": f"owner-{handle}-pass-{number}"}


class World:
    def __init__(self, vault, github, aws=None):
        """With `aws`, the state is in S3, and every lease that a run finds has lapsed."""
        self._stack = stack = ExitStack()
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        self.project = project = stack.enter_context(fresh_project(Path(scratch, "team")))
        self.org, self.places = project.org, Destinations(project, vault=vault, github=github)
        github.secrets.clear()
        self.service = Service(project)
        self.now = START
        self.org.now = lambda: self.now
        self.org.keys[project.admin_id]["createdAt"] = "2030-01-01T00:00:00.000Z"
        self.aws, self.bucket = aws, aws and aws.bucket()
        self.backend = aws and f"s3://{self.bucket}/keys.json"
        for owner, name, value in (
            (binding, "SETTLING", 0),
            (clock, "now", lambda: self.now.replace(microsecond=0)),
            (client, "NEW_KEY_PAUSES", (0, 0)),
            (os, "fsync", lambda descriptor: None),  # No power cut is simulated.
            (bucket, "_server_time", lambda reply: self.now),
            (aws_clients, "client", _shared_client),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        self.keys = {}  # As in the manifest, but `secret` is a kind and `hashData` a credential.
        self.forget = set()  # The handles that it lists under `forget`.
        self.made = {}  # For each key that keyctl created, oldest first: the handle in its name.
        self.offered = set()  # The keys that some manifest has offered for import.
        self.credentials = {}  # Every generated credential, by key ID.
        self.touched = []  # The IDs in keyctl's updates and deletes.
        self.story = []
        self.before_run = lambda arguments, trouble: None  # The comparison records each run here.
        self._serve = project.sandbox.api.serve
        project.sandbox.api.serve = self._watch

    def close(self):
        self._stack.close()

    def _watch(self, request):
        self.now += timedelta(milliseconds=50)
        reply = self._serve(request)
        if request.method == "POST" and request.path.endswith("/keys") and reply.status == 200:
            result = reply.body["result"]
            self.made[key_id := result["key"]["id"]] = result["key"]["name"].split()[0]
            if "keySecret" in result:
                self.credentials[key_id] = {"id": key_id, **result}
        elif request.method in ("PATCH", "DELETE") and "/keys/" in request.path:
            self.touched.append(request.path.rsplit("/", 1)[1])
        return reply

    def wait(self, **duration):
        self.story.append(f"# wait {duration}")
        self.now += timedelta(**duration)

    def stranger(self, name, **fields):
        credential = self.project.stranger(name, **fields)
        self.credentials[credential["id"]] = credential
        return credential

    def live(self):
        return [key for key in self.org.keys.values() if key["id"] != self.project.admin_id]

    def key_of(self, credential):
        """The live key that a credential belongs to, whether or not it works."""
        wanted = credential and hashes(credential)
        return next((key for key in self.live() if key["hashData"] == wanted), None)

    def credential_of(self, key):
        known = (owned(handle, number) for handle in "abc" for number in (0, 1))
        return self.credentials.get(key["id"]) or next(c for c in known if self.key_of(c) is key)

    def works(self, credential):
        """Whether it would authenticate, with some role. Asking does not count as a use."""
        if not (key := self.key_of(credential)) or not key["assignedRoleIds"]:
            return False
        before = dict(key)
        try:
            self.org.authenticate(credential["keyId"], credential["keySecret"], None)
        except Rejection:
            return False
        key.clear()
        key.update(before)
        return True

    def ends_within(self, key, **duration):
        end = key["expireAt"] and datetime.fromisoformat(key["expireAt"])
        return bool(end) and end <= self.now + timedelta(**duration)

    def held(self, handle, block=None):
        """The credential that a consumer of this block finds, if any."""
        block = self.keys[handle] if block is None else block
        if "hashData" in block:
            return block["hashData"]
        return self.held_at(members(block.get("secret", "folder"))[-1], handle)

    def held_at(self, kind, handle):
        if kind == "broken" or (kind == "shared" and handle not in self.places.shared):
            return None
        try:
            return self.places.read(kind, handle)
        except (FileNotFoundError, KeyError):
            return None

    def stored_bytes(self):
        """The state, to search for secrets and to see whether it was written. Never parsed."""
        if not self.aws:
            return self.project.state_bytes() or b""
        try:
            return self.aws.s3.get_object(Bucket=self.bucket, Key="keys.json")["Body"].read()
        except self.aws.s3.exceptions.NoSuchKey:
            return b""

    def write_manifest(self):
        keys = copy.deepcopy(self.keys)
        for handle, block in keys.items():
            kind = block.pop("secret", "folder")
            if "hashData" in block:
                block["hashData"] = hashes(block["hashData"])
                block.pop("rotation", None)
            else:
                block["secret"] = self.places.block(kind, handle)
            self.offered |= {block.get("importId")}
        backend = {"backend": self.backend} if self.backend else {}
        self.project.write(keys, forget=sorted(self.forget - keys.keys()), **backend)

    def run(self, *arguments, trouble=CALM):
        """Run a command in the team's folder, with the manifest as it is now."""
        self.write_manifest()
        return self.call(cli.run, arguments, trouble)

    def call(self, main, arguments, trouble=CALM):
        """Call one of keyctl's entry points in the current folder, and add that to the story."""
        own = self.held_at("folder", OWN)
        self.project.run_as(own or {"keyId": KEY_ID, "keySecret": KEY_SECRET})
        self.before_run(arguments, trouble)
        out, err = io.StringIO(), io.StringIO()
        with self._troubled(trouble), redirect_stdout(out), redirect_stderr(err):
            try:
                code = main(arguments)
            except Killed:
                code = KILLED
        ran = Ran(code, out.getvalue(), err.getvalue())
        self.story.append(f"$ {' '.join(arguments)} -> {code} {trouble}\n  {self.keys}\n{ran.text}")
        return self.project.ended(ran, None)

    @contextmanager
    def _troubled(self, trouble):
        project, schedule, hidden = self.project, list(trouble.faults), {}

        def unreliable(request, serve):
            key = self.org.keys.get(request.path.rsplit("/", 1)[1])
            if trouble.late_404 and key and self._is_new(key):
                hidden[key["id"]] = hidden.get(key["id"], 0) + 1
                if hidden[key["id"]] <= 2:
                    return envelope(404, error="NOT_FOUND")
            if request.method == trouble.refusing and "/keys" in request.path:
                return envelope(503, error="injected")
            fault = schedule.pop(0) if schedule else None
            return FAULTS[fault](request, serve) if fault else serve(request)

        project.fail("*", "", unreliable, times=-1)
        project.sandbox.api.list_lag = 5 if trouble.lagging else 0
        if trouble.down:
            (project.folder / "down").touch()
        tokens = {"VAULT_TOKEN": "has-run-out", "GH_TOKEN": "has-run-out"}
        try:
            with (
                mock.patch.dict(os.environ, tokens if trouble.no_tokens else {}),
                _dying(trouble.killed_at),
                _sleeping(trouble.suspended_at, trouble.meanwhile),
            ):
                yield
        finally:
            (project.folder / "down").unlink(missing_ok=True)
            project.faults.clear()
            project.sandbox.api.list_lag = 0

    def _is_new(self, key):
        return self.now - datetime.fromisoformat(key["createdAt"]) < timedelta(seconds=3)


@contextmanager
def _around(wrap, *places):
    with ExitStack() as stack:
        for owner, name in places:
            stack.enter_context(mock.patch.object(owner, name, wrap(getattr(owner, name))))
        yield


_STEPS = ((urllib3.HTTPConnectionPool, "urlopen"), (os, "replace"))


def _dying(fatal):
    """A step is the moment before, or after, each request and each file put in place."""
    steps = itertools.count(1)

    def wrap(original):
        def step(*arguments, **options):
            if next(steps) >= fatal:
                raise Killed
            result = original(*arguments, **options)
            if next(steps) >= fatal:
                raise Killed
            return result

        return step

    return _around(wrap, *(_STEPS if fatal else ()))


def _sleeping(last, meanwhile):
    """A step is the end of each write but the state's. Nothing can guard a write in flight."""
    steps = itertools.count(1)

    def wrap(original):
        def step(*arguments, **options):
            result = original(*arguments, **options)
            is_request = isinstance(arguments[0], urllib3.HTTPConnectionPool)
            method, url = (options.get("method"), options.get("url")) if is_request else ("-", "")
            is_write = method != "GET" and "/sys/" not in url and "/keys.json" not in url
            if is_write and next(steps) == last:
                meanwhile()
            return result

        return step

    return _around(wrap, *((*_STEPS, (subprocess.Popen, "communicate")) if last else ()))
