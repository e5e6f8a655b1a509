"""Plans, then writes the job summary, the step's outputs and the pull request's comment."""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from reconciler import api
from reconciler.core.errors import Diagnostic, KeyctlError, Refused, errors_in, warning
from reconciler.core.masking import Secret, mask
from reconciler.github.comments import PullRequest
from reconciler.views import markdown
from reconciler.views.annotations import annotation
from reconciler.workflow.planning import Guarded


def _switch(name: str) -> bool:
    value = os.environ.get(f"INPUT_{name.upper()}", "true").strip().lower()
    if value not in ("true", "false"):
        raise KeyctlError(f"the input `{name}` must be true or false.")
    return value == "true"


def _append(variable: str, text: str) -> None:
    if path := os.environ.get(variable):
        with open(path, "a", encoding="utf-8") as file:
            file.write(text + "\n")


def _plan(file: str) -> tuple[str, Sequence[Diagnostic]]:
    """A failure is reported too, so that an outdated plan never stands as the latest word."""
    try:
        with api.load(file) as workspace:
            plan = api.plan(workspace, refresh=_switch("refresh"))
    except Guarded as guarded:
        return markdown.plan(guarded.plan, sandbox=False), guarded.diagnostics
    except KeyctlError as error:
        found = error.diagnostics if isinstance(error, Refused) else [Diagnostic(mask(str(error)))]
        return markdown.refusal(found, sandbox=False), found
    _append("GITHUB_OUTPUT", f"has-changes={str(plan.has_changes).lower()}\ndigest={plan.digest}")
    return markdown.plan(plan, sandbox=False), plan.diagnostics


def _comment(file: str, text: str) -> None:
    event_path = os.environ.get("GITHUB_EVENT_PATH")
    event = json.loads(Path(event_path).read_bytes()) if event_path else {}
    if "pull_request" in event and _switch("comment"):
        PullRequest(
            os.environ.get("GITHUB_API_URL", "https://api.github.com"),
            Secret(os.environ.get("INPUT_TOKEN", "")),
            os.environ["GITHUB_REPOSITORY"],
            int(event["pull_request"]["number"]),
        ).show(file, text)


def main() -> int:
    file = os.path.normpath(os.environ.get("INPUT_FILE") or "keys.yaml")
    report, found = _plan(file)
    text = f"keyctl plan for {markdown.code(file[-200:])}\n\n{report}"
    _append("GITHUB_STEP_SUMMARY", text)
    try:
        _comment(file, text)
    except KeyctlError as error:
        found = [*found, warning(f"the plan is in the job summary, but not in a comment: {error}")]
    for diagnostic in found:
        print(annotation(diagnostic))
    return 1 if errors_in(found) else 0


if __name__ == "__main__":
    sys.exit(main())
