"""A team, its organization and its consumers, on a simulated clock.

Nothing here knows keyctl's insides: it runs commands, and watches the API and the destinations.
"""

import copy
import itertools
import json
import os
import tempfile
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import urllib3

from reconciler.cloud import client
from reconciler.core import clock
from reconciler.execution import binding
from reconciler.sandbox.messages import Rejection, envelope
from tests.support.destinations import Destinations, members
from tests.support.endpoints import Service
from tests.support.killer import KILLED
from tests.support.project import (
    FAULTS,
    Ran,
)
from tests.support.scenario import fresh_project, hashes

START = datetime(2031, 1, 1, tzinfo=UTC)


class Killed(BaseException):
    """Raised at the fatal step and at every later one, so that nothing more reaches the outside."""


def owned(handle, number):
    """A credential that its owner made, for `hashData`."""
    return {"keyId": f"owner-id-{handle}{number:03}", "keySecret": f"owner-{handle}-pass-{number}"}


class World:
    def __init__(self, vault, github):
        self._stack = stack = ExitStack()
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        self.project = project = stack.enter_context(fresh_project(Path(scratch, "team")))
        self.org, self.places = project.org, Destinations(project, vault=vault, github=github)
        github.secrets.clear()
        self.service = Service(project)
        self.now = START
        self.org.now = lambda: self.now
        self.org.keys[project.admin_id]["createdAt"] = "2030-01-01T00:00:00.000Z"
        for owner, name, value in (
            (binding, "SETTLING", 0),
            (clock, "now", lambda: self.now.replace(microsecond=0)),
            (client, "YOUNG_PAUSES", (0, 0)),
            (os, "fsync", lambda descriptor: None),  # No power cut is simulated.
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        self.keys = {}  # As in the manifest, but `secret` is a kind and `hashData` a credential.
        self.forget = set()  # The handles that it lists under `forget`.
        self.forgotten = set()  # The keys that have left the state that way.
        self.made = set()  # The keys that keyctl created.
        self.offered = set()  # The keys that some manifest has offered for import.
        self.credentials = {}  # Every generated credential, by key ID.
        self.touched = []  # The IDs in keyctl's updates and deletes.
        self.story = []
        self._serve = project.sandbox.api.serve
        project.sandbox.api.serve = self._watch

    def close(self):
        self._stack.close()

    def _watch(self, request):
        self.now += timedelta(milliseconds=50)
        reply = self._serve(request)
        if request.method == "POST" and request.path.endswith("/keys") and reply.status == 200:
            result = reply.body["result"]
            self.made.add(key_id := result["key"]["id"])
            if "keySecret" in result:
                self.credentials[key_id] = {"id": key_id, **result}
        elif request.method in ("PATCH", "DELETE") and "/keys/" in request.path:
            self.touched.append(request.path.rsplit("/", 1)[1])
        return reply

    def wait(self, **duration):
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

    def held(self, handle, block=None):
        """The credential that a consumer of this block finds, if any."""
        block = block or self.keys[handle]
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

    def state(self):
        return json.loads(self.project.state_bytes() or '{"keys": {}}')

    def _write(self):
        keys = copy.deepcopy(self.keys)
        for handle, block in keys.items():
            kind = block.pop("secret", "folder")
            if "hashData" in block:
                block["hashData"] = hashes(block["hashData"])
                block.pop("rotation", None)
            else:
                block["secret"] = self.places.block(kind, handle)
            self.offered |= {block.get("importId")}
        self.project.write(keys, forget=sorted(self.forget - keys.keys()))

    def run(self, *arguments, killed_at=None, faults=(), lagging=False, late_404=False, down=False):
        """`faults` names one for each request in turn; None lets that request through.

        With `down`, every command destination refuses its secret.
        """
        self._write()
        project, schedule = self.project, list(faults)
        hidden = {}

        def unreliable(request, serve):
            key = self.org.keys.get(request.path.rsplit("/", 1)[1])
            if late_404 and key and self._is_new(key):
                hidden[key["id"]] = hidden.get(key["id"], 0) + 1
                if hidden[key["id"]] <= 2:
                    return envelope(404, error="NOT_FOUND")
            fault = schedule.pop(0) if schedule else None
            return FAULTS[fault](request, serve) if fault else serve(request)

        project.fail("*", "", unreliable, times=-1)
        project.sandbox.api.list_lag = 5 if lagging else 0
        if down:
            (project.folder / "down").touch()
        try:
            with self._dying(killed_at):
                ran = project.run(*arguments, code=None)
        except Killed:
            ran = Ran(KILLED, "", "")
        finally:
            (project.folder / "down").unlink(missing_ok=True)
            project.faults.clear()
            project.sandbox.api.list_lag = 0
        self.story.append(f"$ {' '.join(arguments)} -> {ran.code}  {self.keys}\n{ran.text}")
        return ran

    def _is_new(self, key):
        return self.now - datetime.fromisoformat(key["createdAt"]) < timedelta(seconds=3)

    @contextmanager
    def _dying(self, fatal):
        """A step is the moment before, or after, each request and each file put in place."""
        steps = itertools.count(1)

        def stepping(original):
            def step(*arguments, **options):
                if next(steps) >= fatal:
                    raise Killed
                result = original(*arguments, **options)
                if next(steps) >= fatal:
                    raise Killed
                return result

            return step

        with ExitStack() as stack:
            for owner, name in ((urllib3.HTTPConnectionPool, "urlopen"), (os, "replace")):
                if fatal:
                    patched = stepping(getattr(owner, name))
                    stack.enter_context(mock.patch.object(owner, name, patched))
            yield
