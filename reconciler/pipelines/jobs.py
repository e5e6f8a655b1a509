"""A pipeline's jobs. Each ends in a report, whatever went wrong."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, Refused, errors_in, warning
from reconciler.core.masking import mask
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.manifest import read_manifest
from reconciler.operations import reports
from reconciler.operations.apply import ApplyRequest, StalePlan, apply_workspace
from reconciler.operations.check import check_workspace
from reconciler.operations.environments import Environment
from reconciler.operations.plan import plan_workspace
from reconciler.operations.revoke import revoke as revoke_key
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import signin
from reconciler.pipelines.install import extras
from reconciler.pipelines.repository import Repository
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan, PlanRejected
from reconciler.views import diff, markdown


class Report(NamedTuple):
    text: str  # Markdown.
    diagnostics: Sequence[Diagnostic] = ()  # An error among them fails the job.
    plan: Plan | None = None
    is_conclusive: bool = True  # False for a check that met a run under way.
    findings: str = ""  # Of a check: the same text for as long as the same things are wrong.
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
        print(f"keyctl: {sanitize(mask(message))}", flush=True)

    def advance(self, done: int, total: int, message: str) -> None:
        self.note(f"[{done}/{total}] {message}")


@contextmanager
def opened(
    file: str, repository: Repository, id_token: signin.IdToken, reaches_destinations: bool
) -> Iterator[Workspace]:
    path = Path(file)
    environment = Environment(path, read_manifest(path), None, None, _Log(), repository)
    for trouble in signin.sign_in(extras(environment.manifest, reaches_destinations), id_token):
        environment.reporter.note(str(trouble))
    with Workspace(environment) as workspace:
        yield workspace


def reported(job: Callable[[], Report], failure: str = "The job could not be done.") -> Report:
    try:
        return job()
    except PlanRejected as guarded:
        return Report(markdown.plan(guarded.plan, sandbox=False), guarded.diagnostics)
    except KeyctlError as error:
        found = error.diagnostics if isinstance(error, Refused) else [Diagnostic(mask(str(error)))]
        return Report(markdown.refusal(found, sandbox=False, title=failure), found)


def plan(
    workspace: Workspace, options: PlanOptions, *, strict: bool, refresh: bool = True
) -> Report:
    made = plan_workspace(workspace, options, refresh=refresh, strict=strict)
    found = list(made.diagnostics)
    for hold in (
        made.holds if options.kind.applies_key_by_key else ()
    ):  # The merge would fail on each.
        key = workspace.manifest.keys.get(hold.handle)
        found.append(
            Diagnostic(f"{hold.handle}: {hold.message}", key.location_of() if key else None)
        )
    return Report(markdown.plan(made, sandbox=False), found, made)


def check(workspace: Workspace, unmanaged: str, check_secrets: bool = False) -> Report:
    if unmanaged not in ("warn", "fail", "ignore"):
        raise KeyctlError("`unmanaged` must be warn, fail or ignore.")
    report = check_workspace(workspace, unmanaged, check_secrets)
    found = [
        Diagnostic(f"{each.headline}. {each.remedy}", None, "error" if each.failing else "warning")
        for each in report.findings
    ]
    identities = "".join(f"{each.subject} {each.code} {each.id}\n" for each in report.findings)
    return Report(
        markdown.check(report, sandbox=False),
        found,
        is_conclusive=not report.deferred,
        findings=identities,
    )


def revoke(workspace: Workspace, key: str) -> Report:
    done = revoke_key(workspace, key, lambda keys: None)
    for line in done.lines:
        workspace.reporter.note(line)
    text = "\n".join(f"- {markdown.prose(line.strip())}" for line in done.lines)
    return Report(text, [Diagnostic(mask(trouble)) for trouble in done.troubles])


def drift(workspace: Workspace) -> Report:
    report = reports.drift(workspace, unmanaged="warn")
    found = [Diagnostic(diff.drift_headline(each)) for each in report.drifts if each.handle]
    found += [Diagnostic(report.summary())] if report.failing else []
    return Report(markdown.drift(report, sandbox=False), found)


def status(workspace: Workspace, check_secrets: bool = False) -> Report:
    report = reports.status(workspace, check_secrets)
    found = [
        Diagnostic(f"{row.handle}: {alarm.message}. {alarm.remedy}")
        for row in report.rows
        for alarm in row.alarms
    ]
    return Report(markdown.status(report, sandbox=False), found)


def change(workspace: Workspace, repository: Repository, request: ApplyRequest) -> Report:
    """An apply or a rotation."""
    if state := workspace.environment.committed_state_file():
        repository.check_rescues(state)
    shown: list[Plan] = []
    whole: list[Plan] = []

    def approve(plan: Plan) -> Plan:
        whole.append(plan)
        return request.approve(plan) if request.approve else plan

    try:
        result = apply_workspace(
            workspace, request._replace(show=shown.append, approve=request.approve and approve)
        )
    except StalePlan:
        if not shown:
            raise
        due = Report(markdown.plan(shown[-1], sandbox=False), shown[-1].diagnostics, shown[-1])
        message = (
            "this is not the plan that was reviewed, so nothing was applied. If the plan that is "
            f"due now is right, run this workflow by hand with the digest {shown[-1].digest}."
        )
        return due.failing(KeyctlError(message)) if shown[-1].has_changes else due
    found = [*result.plan.diagnostics, *map(Diagnostic, result.problems)]
    if result.error or result.interrupted:
        found.append(Diagnostic(result.error or "interrupted."))
    view = (
        markdown.result(result)
        if result.outcomes or not result.ok
        else markdown.plan(result.plan, sandbox=False)
    )
    if request.options.replace:  # Nobody has reviewed this plan, so it is put on record.
        view += f"\n\n{markdown.plan(result.plan, sandbox=False)}"
    elif whole and len(result.plan.holds) > len(whole[0].holds):  # To approve it, one must see it.
        view += f"\n\nThis was due:\n\n{markdown.plan(whole[0], sandbox=False)}"
    if repository.to_merge and not repository.committed_state:
        # After a leak nothing waits for the merge, so the key's users are locked out until then.
        is_urgent = any(change.revokes for change in result.plan.new_keys)
        message = f"the new secrets reach their users once you merge {repository.to_merge}."
        found.append(Diagnostic(message) if is_urgent else warning(message))
        view = f"**Merge <{sanitize(repository.to_merge)}>** to deliver the new files.\n\n{view}"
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


def emergency(handle: str) -> PlanOptions:
    """Replace one leaked key, whatever else is pending."""
    return PlanOptions(replace=frozenset([handle]), targets=frozenset([handle]))
