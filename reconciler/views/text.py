"""For a terminal or a log. Colour is always added; the console strips it where it is unwanted."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from reconciler.core.text import quote, sanitize
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.reports.audit import AuditReport
from reconciler.reports.check import CheckReport
from reconciler.reports.drift import DriftReport
from reconciler.views import diff

_COLOURS = {"+": 32, "-": 31, "~": 33, "+/-": 35, "!": 31}
_BOLD, _FAINT, _CYAN = 1, 2, 36


def _paint(text: str, code: int) -> str:
    return f"\x1b[{code}m{text}\x1b[0m"


def _marked(symbol: str, text: str, indent: int) -> str:
    return f"{' ' * indent}{_paint(symbol, _COLOURS.get(symbol, _CYAN))} {text}"


def _fields(lines: Iterable[diff.Line]) -> Iterator[str]:
    return (_marked(line.symbol, line.text, 6 + 4 * line.depth) for line in lines)


def _note(text: str) -> str:
    return "      " + _paint(f"# {text}", _FAINT)


def _closing(summary: str, sandbox: bool) -> str:
    return _paint(summary, _BOLD) + (" (sandbox)" if sandbox else "")


def plan(plan: Plan, sandbox: bool) -> str:
    lines = []
    for recovery in plan.recoveries:
        title = _paint(f"{recovery.create.handle} has a pending recovery", _BOLD)
        lines += [_marked("?", title, 2), _note(recovery.message), ""]
    for change in plan.changes:
        lines.append(_marked(diff.SYMBOLS[change.action], _paint(diff.headline(change), _BOLD), 2))
        lines += map(_note, diff.notes(change, plan.live))
        lines += _fields(diff.change_lines(change))
        lines += [_marked("!", f"{risk.code}: {risk.message}", 6) for risk in change.risks]
        lines.append("")
    for hold in plan.holds:
        title = _paint(f"{hold.handle} is held, and its {hold.action} is left out", _BOLD)
        lines += [_marked("!", title, 2), _note(hold.message), ""]
    lines.append(_closing(diff.summary(plan), sandbox))
    if codes := [risk.code for change in plan.changes for risk in change.risks]:
        lines.append("Risks: " + ", ".join(f"{codes.count(c)} {c}" for c in sorted({*codes})) + ".")
    lines += diff.limits(plan)
    if plan.has_changes:
        lines.append(f"Digest: {plan.digest}")
    return "\n".join(lines)


def result(result: Result, sandbox: bool) -> str:
    files = [*filter(None, [result.state_file]), *result.files]
    lines = [f"Commit these files: {sanitize(', '.join(files))}"] if result.files else []
    for status, title in (("done", "Done"), ("failed", "Failed"), ("skipped", "Not done")):
        steps = [f"{o.action} {o.handle}" for o in result.outcomes if o.status == status]
        if steps and not result.ok:
            lines.append(f"{title}: {', '.join(steps)}")
    return "\n".join([*lines, _closing(diff.verdict(result), sandbox)])


def drift(report: DriftReport, sandbox: bool) -> str:
    lines = []
    for item in report.drifts:
        title = _paint(diff.drift_headline(item), _BOLD)
        lines.append(_marked(diff.DRIFT_SYMBOLS[item.kind], title, 2))
        lines += _fields(diff.field_lines(item.fields))
        lines += [*(_note(diff.authorship(row)) for row in item.activities), ""]
    lines += [] if report.attributed else [diff.UNATTRIBUTED]
    return "\n".join([*lines, _closing(report.summary(), sandbox)])


def audit(report: AuditReport, sandbox: bool) -> str:
    lines = []
    for (handle, key_id, name), findings in groupby(report.findings, lambda f: f[1:4]):
        owner = f"{handle}, " if handle else ""
        lines.append(f"  {_paint(quote(str(name)), _BOLD)} ({owner}key {key_id})")
        lines += [*(_marked("!", f"{f.code}: {f.message}. {f.remedy}", 6) for f in findings), ""]
    return "\n".join([*lines, _closing(report.summary(), sandbox)])


def check(report: CheckReport, sandbox: bool) -> str:
    lines = []
    for found in report.findings:
        lines += [_marked("!", f"{found.headline}.", 2), f"    {found.remedy}", ""]
    return "\n".join([*lines, _closing(report.summary(), sandbox)])
