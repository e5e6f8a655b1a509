"""A secret appears in no output and in no file except its destination."""

import json
from base64 import b64encode

from reconciler.planning import planner
from reconciler.sandbox import KEY_ID, KEY_SECRET
from reconciler.sandbox.messages import envelope
from tests.support.project import drop_reply


def test_planted_secrets_are_found_only_where_they_belong(project):
    def echo(request, serve):
        said = f"{request.headers['authorization']} {KEY_SECRET} {project.issued[-2:]}"
        return envelope(400, error=said)

    noisy = {"command": ["sh", "-c", 'read x; echo "$x"; echo "$x" | base64 -w0 >&2; exit 3']}
    project.write({"app": {"rotation": {"trigger": "1"}}, "noisy": {"secret": noisy}})
    project.fail("POST", "/keys", drop_reply)
    assert "***" in project.apply("-v", "--allow-command", code=1).err
    project.write({"app": {"rotation": {"trigger": "2"}}})
    project.run("plan", "-v", "--out", "plan.json")
    project.fail("PATCH", "", echo)
    assert "***" in project.run("apply", "plan.json", "-v", "--format", "json", code=1).out
    for command in ("plan", "drift", "audit", "status"):
        for form in ("text", "markdown", "json"):
            project.run(command, "-v", "--format", form, code=None)
    for command in (["import"], ["state", "show"], ["state", "show", "--format", "json"]):
        project.run(*command, "-v")

    files = [path for path in project.folder.rglob("*") if path.is_file()]
    texts = {path.name: path.read_text() for path in files} | {"output": "".join(project.output)}
    planted = [*project.issued, KEY_SECRET, b64encode(f"{KEY_ID}:{KEY_SECRET}".encode()).decode()]
    assert len(planted) == 10
    assert {name for name, text in texts.items() if any(s in text for s in planted)} == {"app.json"}
    assert json.loads(texts["app.json"])["id"] == project.id_of("app")


def test_a_traceback_is_masked(project, monkeypatch, capsys):
    from reconciler import cli

    def broken(*_args, **_kwargs):
        raise RuntimeError(KEY_SECRET)

    monkeypatch.setattr(planner, "draft_plan", broken)
    project.write({})
    assert cli.run(["plan"]) == 1
    assert "RuntimeError: ***" in capsys.readouterr().err
