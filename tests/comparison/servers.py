"""The sandbox, GitHub and Vault, as they were in one situation."""

import copy
import dataclasses
import json
import random
import secrets
import threading
import uuid
from contextlib import contextmanager
from datetime import datetime
from unittest import mock

from reconciler.sandbox import Sandbox
from reconciler.sandbox.api import Api
from reconciler.sandbox.messages import Reply, envelope
from reconciler.sandbox.organization import Organization
from tests.support.github import GitHub

VAULT_TOKEN = "token-that-may-use-vault"


@contextmanager
def seeded_ids(seed):
    """Make the IDs and the credentials that the sandbox generates follow from the seed."""
    dice = random.Random(seed)

    def seeded_uuid():
        return uuid.UUID(int=dice.getrandbits(128), version=4)

    with (
        mock.patch.object(uuid, "uuid4", seeded_uuid),
        mock.patch.object(secrets, "choice", dice.choice),
    ):
        yield


class Vault:
    """The part of a KV version 2 engine that the histories use. A real one cannot be wound back."""

    def __init__(self, stored):
        self.secrets = copy.deepcopy(stored)

    def serve(self, request):
        if request.headers.get("x-vault-token") != VAULT_TOKEN:
            return Reply(403, {"errors": ["permission denied"]})
        match request.method, request.path.split("/")[2:]:
            case "GET", ["auth", "token", "lookup-self"]:
                return Reply(200, {"data": {"renewable": False}})
            case "GET", ["sys", "internal", "ui", "mounts", "secret"]:
                return Reply(200, {"data": {"path": "secret/", "options": {"version": "2"}}})
            case "POST", ["sys", "capabilities-self"]:
                return Reply(200, {"data": {"capabilities": ["root"]}})
            case "GET", ["secret", "data", *path]:
                return self._read("/".join(path))
            case "POST", ["secret", "data", *path]:
                return self._write("/".join(path), json.loads(request.body))
        raise NotImplementedError(f"Vault's stand-in lacks {request.method} {request.path}.")

    def _read(self, path):
        if path not in self.secrets:
            return Reply(404, {"errors": []})
        secret = self.secrets[path]
        metadata = {"version": secret["version"]}
        return Reply(200, {"data": {"data": secret["data"], "metadata": metadata}})

    def _write(self, path, body):
        version = self.secrets.get(path, {}).get("version", 0)
        if body["options"].get("cas", version) != version:
            return Reply(400, {"errors": ["check-and-set parameter did not match"]})
        self.secrets[path] = {"version": version + 1, "data": body["data"]}
        return Reply(200, {"data": {"version": version + 1}})


class Servers:
    """No answer depends on the order or the number of the reads before it."""

    def __init__(self, situation):
        self.now = datetime.fromisoformat(situation.now)
        self.organization = Organization()
        self.organization.data = copy.deepcopy(situation.organization)
        self.organization.now = lambda: self.now
        self.api = Api(self.organization)
        self.api.budgets.reads = self.api.budgets.writes = 10**6
        self.vault = Vault(situation.vault)
        self.github = GitHub(url=None)
        self.github.secrets[None].update(situation.github_secrets)
        self.github.updated.update(situation.github_updated)
        self.refused_method = None  # Every request for a key with this method gets a 503.
        self.forbidden_read = None  # Every GET whose path ends with this gets a 403.
        self.writes = []
        self._seed = f"{situation.seed} {situation.step}"

    def serve(self, server, request):
        if request.method != "GET" and not request.path.startswith("/v1/sys/"):
            self.writes.append(_describe_write(server, request))
        if server == "vault":
            return self.vault.serve(request)
        if server == "github":
            return self._serve_github(request)
        return self._serve_sandbox(request)

    def _serve_github(self, request):
        reply = self.github(request, None)
        if request.method == "PUT" and reply.status < 300:
            name = request.path.rpartition("/")[2]
            self.github.updated[name] = self.now.strftime("%Y-%m-%dT%H:%M:%SZ")
        return reply

    def _serve_sandbox(self, request):
        is_read = request.method == "GET"
        number = 0 if is_read else len(self.writes)  # A read may come before or after a write.
        with seeded_ids(f"{self._seed} {number} {request.method} {request.path}"):
            if request.method == self.refused_method and "/keys" in request.path:
                reply = envelope(503, error="injected")
            elif is_read and self.forbidden_read and request.path.endswith(self.forbidden_read):
                self.api.serve(request)  # It counts as a use of the key, as every other read does.
                reply = envelope(403, error="FORBIDDEN")
            else:
                reply = self.api.serve(request)
        # The sandbox's own headers follow the real time, and an error has none.
        reply.headers["X-RateLimit-Limit"] = reply.headers["X-RateLimit-Remaining"] = "1000"
        reply.headers["X-RateLimit-Reset"] = "10"
        return reply


def _describe_write(server, request):
    is_sealed = server == "github" and request.method == "PUT"  # Its ciphertext is random.
    body = None if is_sealed else json.loads(request.body or "null")
    return {"request": f"{server}: {request.method} {request.path}", "body": body}


class Listener:
    """Puts the servers on one loopback port, under a new path for each command.

    A read that a command left under way therefore cannot reach the servers of the next command.
    """

    def __init__(self):
        self._http = Sandbox()
        self._http.intercept = self._route
        self._lock = threading.Lock()
        self._commands = 0
        self._servers = None
        self._failure = None

    def close(self):
        self._http.__exit__()

    def begin_command(self, servers):
        """Return the URL under which /cloud, /github and /vault answer."""
        with self._lock:
            self._servers = servers
            self._http.organization.now = lambda: servers.now  # For the Date header.
            return f"{self._http.url}/{self._commands}"

    def end_command(self):
        with self._lock:
            self._commands += 1
        if self._failure:
            raise self._failure

    def _route(self, request, _):
        _, command, server, path = request.path.split("/", 3)
        with self._lock:
            if int(command) != self._commands:
                return None
            try:
                return self._servers.serve(server, dataclasses.replace(request, path=f"/{path}"))
            except Exception as error:  # Both versions would fail alike, and so seem to agree.
                self._failure = error
                return None
