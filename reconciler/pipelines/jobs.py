"""A pipeline's jobs. Each ends in a report, whatever went wrong."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, Refused, errors_in, warning
from reconciler.core.masking import mask
from reconciler.core.reporting import Reporter
from reconciler.core.text import inert
from reconciler.manifest import read_manifest
from reconciler.model.flags import Flags
from reconciler.model.plan import Options, Plan
from reconciler.pipelines.repository import Repository
from reconciler.planning.review import Reviewed
from reconciler.views import markdown
from reconciler.workflow import reports
from reconciler.workflow.apply import Request, Stale, apply_workspace
from reconciler.workflow.environments import Production
from reconciler.workflow.plan import Guarded, plan_workspace
from reconciler.workflow.workspace import Workspace

NO_DIGEST = "0" * 64  # No plan has it.


class Report(NamedTuple):
    text: str  # Markdown.
    diagnostics: Sequence[Diagnostic] = ()  # An error among them fails the job.
    plan: Plan | None = None
    unapproved: bool = False  # The plan is due, and nobody has approved it.
    message: str | None = None  # For the commit of what the run wrote.

    @property
    def ok(self) -> bool:
        return not errors_in(self.diagnostics)

    def failing(self, error: KeyctlError) -> "Report":
        message = mask(str(error))
        text = f"**Error:** {markdown.prose(message)}\n\n{self.text}"
        return self._replace(text=text, diagnostics=(*self.diagnostics, Diagnostic(message)))


class _Log(Reporter):
    def note(self, message: str) -> None:
        print(f"keyctl: {inert(mask(message))}", flush=True)

    def advance(self, done: int, total: int, message: str) -> None:
        self.note(f"[{done}/{total}] {message}")


@contextmanager
def opened(file: str, repository: Repository) -> Iterator[Workspace]:
    path = Path(file)
    environment = Production(path, read_manifest(path), None, None, _Log(), repository)
    with Workspace(environment) as workspace:
        yield workspace


def reported(job: Callable[[], Report], failure: str = "The job could not be done.") -> Report:
    try:
        return job()
    except Guarded as guarded:
        return Report(markdown.plan(guarded.plan, sandbox=False), guarded.diagnostics)
    except KeyctlError as error:
        found = error.diagnostics if isinstance(error, Refused) else [Diagnostic(mask(str(error)))]
        return Report(markdown.refusal(found, sandbox=False, title=failure), found)


def plan(workspace: Workspace, options: Options, refresh: bool = True) -> Report:
    made = plan_workspace(workspace, options, refresh)
    return Report(markdown.plan(made, sandbox=False), made.diagnostics, made)


def drift(workspace: Workspace) -> Report:
    report = reports.drift(workspace, unmanaged="warn")
    found = [Diagnostic(report.summary())] if report.failing else []
    return Report(markdown.drift(report, sandbox=False), found)


def status(workspace: Workspace, check_secrets: bool = False) -> Report:
    report = reports.status(workspace, check_secrets)
    found = [
        Diagnostic(f"{row.handle}: {alarm.message}. {alarm.remedy}")
        for row in report.rows
        for alarm in row.alarms
    ]
    return Report(markdown.status(report, sandbox=False), found)


def change(
    workspace: Workspace,
    repository: Repository,
    options: Options,
    flags: Flags,
    reviewed: Reviewed | None = None,
) -> Report:
    """An apply or a rotation."""
    if state := workspace.environment.committed_state():
        repository.check_rescues(state)
    shown: list[Plan] = []
    try:
        result = apply_workspace(workspace, Request(options, flags, reviewed, shown.append))
    except Stale:
        if not shown:
            raise
        due = shown[-1]
        return Report(
            markdown.plan(due, sandbox=False), due.diagnostics, due, unapproved=due.has_changes
        )
    found = [*result.plan.diagnostics, *map(Diagnostic, result.troubles)]
    if result.error or result.interrupted:
        found.append(Diagnostic(result.error or "interrupted."))
    view = (
        markdown.result(result)
        if result.outcomes or not result.ok
        else markdown.plan(result.plan, sandbox=False)
    )
    if options.replace:  # Nobody has reviewed this plan, so it is put on record.
        view += f"\n\n{markdown.plan(result.plan, sandbox=False)}"
    if repository.to_merge and not repository.committed_state:
        # After a leak nothing waits for the merge, so the key's users are locked out until then.
        is_urgent = any(change.revokes for change in result.plan.new_keys)
        message = f"the new secrets reach their users once you merge {repository.to_merge}."
        found.append(Diagnostic(message) if is_urgent else warning(message))
        view = f"**Merge {markdown.code(repository.to_merge)}** to deliver the new files.\n\n{view}"
    return Report(view, found, result.plan, message=workspace.store.message)


def saved(report: Report, repository: Repository) -> Report:
    """Push what the run wrote. A cancellation has to wait for that."""
    handlers = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        repository.finish(report.message)
    except KeyctlError as error:
        return report.failing(error)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return report


def emergency(handle: str) -> Options:
    """Replace one leaked key, whatever else is pending."""
    return Options(replace=frozenset([handle]), targets=frozenset([handle]))
