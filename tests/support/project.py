"""Runs keyctl in a folder against a sandbox, and looks at what it did."""

import io
import json
import os
import subprocess
import sys
from base64 import b64encode
from contextlib import closing, redirect_stderr, redirect_stdout
from datetime import timedelta
from http.client import HTTPConnection
from typing import NamedTuple

import yaml

from reconciler import cli
from reconciler.sandbox import KEY_ID, KEY_SECRET, ORGANIZATION_ID
from reconciler.sandbox.messages import Reply, envelope
from reconciler.sandbox.roles import make_role
from reconciler.system.schema_files import validator
from tests.support.remote import git

OFFICE = ["203.0.113.0/24"]
FAR = "2090-01-01T00:00:00Z"


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def text(self):
        return self.out + self.err


def refuse(status, message="injected"):
    return lambda request, serve: envelope(status, error=message)


def html(status):
    return lambda request, serve: Reply(status, "<html><h1>Proxy</h1></html>")


def drop_request(request, serve):
    return None


def drop_reply(request, serve):
    serve(request)


def serve_then(fault):
    return lambda request, serve: (serve(request), fault(request, serve))[1]


def edit_reply(edit):
    def fault(request, serve):
        reply = serve(request)
        edit(reply.body)
        return reply

    return fault


def throttle(request, serve):
    reply = envelope(429, error="TOO_MANY_REQUESTS")
    reply.headers["Retry-After"] = "0.01"
    return reply


def without_secret(body):
    if isinstance(body.get("result"), dict):
        body["result"].pop("keySecret", None)


FAULTS = {
    "lost reply": drop_reply,
    "lost request": drop_request,
    "500": refuse(500),
    "503 after": serve_then(refuse(503)),
    "proxy page": serve_then(html(504)),
    "429": throttle,
    "no secret": edit_reply(without_secret),
}


class Project:
    def __init__(self, folder, sandbox):
        self.folder, self.sandbox, self.org = folder, sandbox, sandbox.organization
        self.low, self.high = (
            ("Member", "Admin") if self.org.roles else ("query_endpoints", "admin")
        )
        self.reader = "Organization API Reader" if self.org.roles else "developer"
        self.admin_id = next(iter(self.org.keys))
        self.state_path = folder / "keys.state.json"
        self.origin = None  # The bare repository, which may have the state on a branch.
        self.requests, self.replies, self.faults, self.output = [], [], [], []
        self.issued = []  # Every secret that the sandbox has handed out.
        self.budgets, self.services = sandbox.api.budgets, sandbox.api.services
        self.budgets.reads = self.budgets.writes = 10**6
        sandbox.intercept = self._intercept

    def environment(self):
        return {
            "CLICKHOUSE_API_URL": self.sandbox.url,
            "CLICKHOUSE_CLOUD_API_KEY": KEY_ID,
            "CLICKHOUSE_CLOUD_API_SECRET": KEY_SECRET,
        }

    def _intercept(self, request, serve):
        def watched(request):
            reply = serve(request)
            self.replies.append((request, reply))
            if request.method == "POST" and "keySecret" in reply.body.get("result", {}):
                self.issued += [reply.body["result"][half] for half in ("keyId", "keySecret")]
            return reply

        if not request.headers.get("user-agent", "").startswith("keyctl"):
            return serve(request)
        self.requests.append(request)
        for rule in self.faults:
            method, ending, fault, times = rule
            if method in (request.method, "*") and request.path.endswith(ending) and times:
                rule[3] -= 1
                return fault(request, watched)
        return watched(request)

    def fail(self, method, ending, fault, times=1):
        """Route the next matching requests through `fault`. -1 stands for always."""
        self.faults.append([method, ending, fault, times])

    def write(self, keys, **top):
        """A manifest whose keys default to a weak role and one range."""
        defaults = {"roles": [self.low], "ipAccessList": OFFICE, **top.pop("defaults", {})}
        document = {"version": 1, **top, "defaults": defaults, "keys": keys}
        (self.folder / "keys.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
        return self

    def run(self, *arguments, code=0):
        out, err = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(err):
            status = cli.run([str(argument) for argument in arguments])
        return self.ended(Ran(status, out.getvalue(), err.getvalue()), code)

    def ended(self, ran, code):
        self.output.append(ran.text)
        assert "Traceback" not in ran.text
        assert "unexpected error" not in ran.text
        assert code is None or ran.code == code, ran.text
        return ran

    def start(self, *arguments, **options):
        """A real process."""
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [sys.executable, "-m", "reconciler", *arguments]
        env = {**os.environ, **options.pop("env", {})}
        return subprocess.Popen(
            command, text=True, env=env, **{"cwd": self.folder, **pipes, **options}
        )

    def finish(self, process, code=0):
        out, err = process.communicate(timeout=120)
        return self.ended(Ran(process.returncode, out or "", err or ""), code)

    def spawn(self, *arguments, code=0, **options):
        return self.finish(self.start(*arguments, **options), code)

    def apply(self, *arguments, code=0):
        return self.run("apply", "--auto-approve", *arguments, code=code)

    def rotate(self, *arguments, code=0):
        return self.run("rotate", "--auto-approve", *arguments, code=code)

    def run_as(self, credential):
        os.environ["CLICKHOUSE_CLOUD_API_KEY"] = credential["keyId"]
        os.environ["CLICKHOUSE_CLOUD_API_SECRET"] = credential["keySecret"]

    def expire(self, key_id):
        """As in the console, which takes no date in the past."""
        self.org.update(key_id, {"expireAt": (self.org.now() + timedelta(seconds=30)).isoformat()})
        self.travel(minutes=1)

    def risks(self, *arguments):
        return [r["code"] for c in self.json("plan", *arguments)["changes"] for r in c["risks"]]

    def alarms(self, *arguments):
        ran = self.run("status", "--format", "json", *arguments, code=None)
        validator("status").validate(report := json.loads(ran.out))
        found = [
            (key["handle"], alarm["code"]) for key in report["keys"] for alarm in key["alarms"]
        ]
        assert ran.code == (2 if found else 0)
        return found

    def refused(self, *arguments):
        """The errors of an apply that must fail before it writes anything."""
        mark, state = len(self.requests), self.state_bytes()
        ran = self.apply(*arguments, code=1)
        assert self.writes(mark) == []
        assert self.state_bytes() == state
        return ran.err

    def json(self, command, *arguments, code=0):
        document = json.loads(self.run(command, *arguments, "--format", "json", code=code).out)
        validator("state-command" if command == "state" else command).validate(document)
        return document

    def actions(self, *arguments):
        return [(c["handle"], c["action"]) for c in self.json("plan", *arguments)["changes"]]

    def writes(self, since=0):
        return [request for request in self.requests[since:] if request.method != "GET"]

    def state_bytes(self):
        if self.origin and git(self.origin, "branch", "--list", "keyctl-state/keys"):
            return git(self.origin, "show", "keyctl-state/keys:keys.state.json").encode()
        return self.state_path.read_bytes() if self.state_path.is_file() else None

    def state(self):
        return json.loads(self.state_bytes())

    def id_of(self, handle):
        return self.state()["keys"][handle]["id"]

    def key(self, handle):
        return self.org.show(self.org.keys[self.id_of(handle)])

    def label_of(self, key_id):
        """How a message must name a live key, so that a person can find it in the console."""
        key = self.org.show(self.org.keys[key_id])
        return f'"{key["name"]}" (Key ID ending "{key["keySuffix"]}", UUID {key_id})'

    def names(self):
        return sorted(key["name"] for key in self.org.keys.values() if key["id"] != self.admin_id)

    def role_field(self, *names):
        if not self.org.roles:
            return {"roles": list(names)}
        return {"assignedRoleIds": [role["id"] for role in self.org.roles if role["name"] in names]}

    def stranger(self, name, role=None, **fields):
        """A key made in the console. Returns its credential."""
        access = [{"source": source} for source in OFFICE]
        body = {"name": name, "ipAccessList": access, **self.role_field(role or self.low), **fields}
        made = self.org.create(body)
        return {"id": made.pop("key")["id"], **made}

    def secret(self, handle):
        return json.loads((self.folder / ".keyctl/secrets" / f"{handle}.json").read_text())

    def works(self, credential, path="/v1/whoami"):
        """Whether it is let in, over HTTP."""
        basic = b64encode(f"{credential['keyId']}:{credential['keySecret']}".encode()).decode()
        with closing(HTTPConnection(self.sandbox.url.removeprefix("http://"))) as connection:
            connection.request("GET", path, headers={"Authorization": f"Basic {basic}"})
            reply = connection.getresponse()
            reply.read()
        assert reply.status in (200, 401, 403)
        return reply.status == 200

    def run_with(self, *roles):
        """A new key with these system roles, or with a custom role of these permissions."""
        if roles[0].islower():
            self.org.roles.append(make_role(name := f"custom {len(self.org.roles)}", roles))
            roles = [name]
        self.run_as(self.stranger("pipeline", **self.role_field(*roles)))

    def travel(self, **duration):
        """Move the sandbox's clock, which keyctl follows."""
        self.org.clock_offset += timedelta(**duration)

    def assert_converged(self, *arguments):
        mark, state = len(self.requests), self.state_bytes()
        self.run("plan", "--detailed-exitcode")
        self.apply(*arguments)
        assert self.writes(mark) == []
        assert self.state_bytes() == state


KEYS_PATH = f"/v1/organizations/{ORGANIZATION_ID}/keys"
