"""For a pull-request comment or a job summary.

Foreign text appears only in code spans and fences, where neither HTML nor a mention is live.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.core.text import pluralize, quote, sanitize
from reconciler.model.changes import Change, OldKeyChange
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.reports.audit import AuditReport
from reconciler.reports.check import CheckReport
from reconciler.reports.drift import Drift, DriftReport
from reconciler.reports.status import StatusReport
from reconciler.views import diff

# GitHub takes 65,536 characters. The rest is room for a caller's marker and heading.
MAX_BYTES = 62_000
_LONGEST_LINE = 600
_MOST_STEPS = 1500  # So that the comment has room for the plan. A merge holds the rest.
_FOLD_OVER_LINES, _FOLD_OVER_KEYS = 12, 6
_QUOTED = re.compile(r'("(?:\\.|[^"\\])*")|`([\w .:{}-]+)`')
_SPECIAL = re.compile(r"[\\`*_\[\]<>|~&$#!]")


def _size(text: str) -> int:
    return len(text.encode()) + 1


def _ticks(text: str, least: int) -> str:
    return "`" * max(least, *(len(run) + 1 for run in re.findall("`*", text)))


def code(text: str) -> str:
    text = sanitize(text if len(text) <= _LONGEST_LINE else text[:_LONGEST_LINE] + "...")
    ticks = _ticks(text, 1)
    return f"{ticks} {text} {ticks}" if len(ticks) > 1 else f"`{text}`"


def prose(message: str) -> str:
    """One of keyctl's own sentences, in which all foreign text stands in double quotes."""
    parts = _QUOTED.split(sanitize(message))
    pieces: list[str] = []
    for plain, quoted, named in zip(
        parts[::3], [*parts[1::3], ""], [*parts[2::3], ""], strict=True
    ):
        if pieces and not plain and (quoted or named):
            pieces.append(" ")  # Two spans that touch would read as one run of backticks.
        pieces.append(_SPECIAL.sub(r"\\\g<0>", plain).replace("@", "@\u200b"))
        pieces.append(code(quoted or named) if quoted or named else "")
    return "".join(pieces)


def _block(title: str, notes: Iterable[str], lines: Iterable[diff.Line], crowded: bool) -> str:
    """`title` holds nothing but keyctl's words and a handle."""
    rows = [f"# {note}" for note in notes]
    for symbol, text, depth in lines:
        rows.append(f"{'!' if symbol == '~' else symbol} {'    ' * depth}{text}")
    body = "\n".join(rows)
    fence = _ticks(body, 3)
    state = "" if crowded or len(rows) > _FOLD_OVER_LINES else " open"
    fenced = f"{fence}diff\n{body}\n{fence}"
    return f"<details{state}><summary>{title}</summary>\n\n{fenced}\n\n</details>\n"


class _Page:
    """Sections claim room in the order they are added, so what is added last is dropped first."""

    def __init__(self, summary: str, sandbox: bool) -> None:
        self._lines = [f"### {summary}{' (sandbox)' if sandbox else ''}"]
        self._room = MAX_BYTES - 1000  # Headings and notices of what was dropped come out of this.

    def say(self, text: str) -> None:
        self._lines += ["", text]
        self._room -= _size(text) + 1

    def section(self, title: str, entries: Sequence[tuple[str, str]], share: float = 1) -> None:
        """Each entry is its full text and a short stand-in. Detail gets only what room is left."""
        if not entries:
            return
        room = int(self._room * share)
        spare = room - sum(_size(short) for _, short in entries)
        kept, shortened = [], 0
        for full, short in entries:
            fits = _size(full) - _size(short) <= spare
            spare -= _size(full) - _size(short) if fits else 0
            text = full if fits else short
            if _size(text) > room:
                break
            kept.append(text)
            shortened += not fits and full != short
            room -= _size(text)
            self._room -= _size(text)
        self._lines += ["", f"#### {title}", "", *kept]
        if shortened or len(kept) < len(entries):
            self._lines += [
                "",
                f"> **Truncated to fit a comment:** {shortened:,} shown without detail, "
                f"{len(entries) - len(kept):,} omitted. Use `--format text` for all of it.",
            ]

    def diagnostics(self, title: str, found: Iterable[Diagnostic], share: float) -> None:
        entries = []
        for message, place, *_ in found:
            line = f"- {code(str(place)) + ' ' if place else ''}{prose(message)}"
            entries.append((line, line))
        self.section(title, entries, share)

    def text(self) -> str:
        return "\n".join(self._lines).rstrip()


def plan(plan: Plan, sandbox: bool) -> str:
    page = _Page(diff.summary(plan), sandbox)
    risks = [(change.handle, risk) for change in plan.changes for risk in change.risks]
    codes = [risk.code for _, risk in risks]
    if errors := errors_in(plan.diagnostics):
        page.say(f"**This plan cannot be applied:** {pluralize(len(errors), 'error')} below.")
    if codes:
        tally = ", ".join(f"{codes.count(name)} `{name}`" for name in sorted({*codes}))
        page.say(f"**{pluralize(len(codes), 'risk')}:** {tally}")
    for limit in diff.limits(plan):
        page.say(prose(limit))
    if plan.has_changes:
        page.say(f"Digest: `{plan.digest}`")
    if plan.options.kind.applies_key_by_key:  # The merge reads this line.
        steps = [step for each in plan.review_steps.values() for step in sorted(each)]
        page.say(f"<!-- keyctl keys: {' '.join(steps[:_MOST_STEPS])} -->")
    page.diagnostics("Errors", errors, share=0.2)
    # Rare risks go first, so that a flood of one kind cannot push another off the page.
    ranks = {name: codes.count(name) for name in {*codes}}
    entries = []
    for handle, risk in sorted(risks, key=lambda pair: (ranks[pair[1].code], pair[1].code)):
        short = f"- **{risk.code}** `{handle}`"
        entries.append((f"{short}: {prose(risk.message)}", short))
    page.section("Risks", entries)
    page.diagnostics("Warnings", (d for d in plan.diagnostics if d.severity != "error"), 0.2)
    notes = [f"- `{r.create.handle}`: {prose(r.message)}" for r in plan.recoveries]
    page.section("Pending recovery", [(note, note) for note in notes], 0.3)
    notes = [f"- `{hold.handle}`: {prose(hold.message)}" for hold in plan.holds]
    page.section("Held", [(note, note) for note in notes], 0.3)
    page.section("Changes", [_change(change, plan) for change in plan.changes])
    return page.text()


def _change(change: Change, plan: Plan) -> tuple[str, str]:
    crowded = len(plan.changes) > _FOLD_OVER_KEYS
    old = "the old key of " if isinstance(change, OldKeyChange) else ""
    title = f"<b>{change.action}</b> {old}<code>{change.handle}</code>"
    block = _block(title, diff.notes(change, plan.live), diff.change_lines(change), crowded)
    return block, f"- {change.action} {old}`{change.handle}`\n"


def result(result: Result) -> str:
    page = _Page(diff.verdict(result), sandbox=False)
    if result.error:
        page.say(prose(result.error))
    for title, status in (("Failed", "failed"), ("Not done", "skipped"), ("Done", "done")):
        entries = []
        for outcome in (each for each in result.outcomes if each.status == status):
            short = f"- {outcome.action} `{outcome.handle}`"
            entries.append(
                (f"{short}: {prose(outcome.detail)}" if outcome.detail else short, short)
            )
        page.section(title, entries, 0.6)
    page.diagnostics("Warnings", result.plan.diagnostics, 0.5)
    return page.text()


def refusal(
    diagnostics: Sequence[Diagnostic], sandbox: bool, title: str = "No plan could be made."
) -> str:
    page = _Page(title, sandbox)
    page.diagnostics("Errors", errors_in(diagnostics), share=1)
    return page.text()


def drift(report: DriftReport, sandbox: bool) -> str:
    page = _Page(report.summary(), sandbox)
    if not report.attributed:
        page.say(diff.UNATTRIBUTED)
    managed = [item for item in report.drifts if item.handle]
    page.section("Managed keys", [_drift(d, len(managed) > _FOLD_OVER_KEYS) for d in managed])
    entries = []
    for item in report.drifts[len(managed) :]:
        short = f"- {code(quote(item.name))} (`{item.id}`)"
        entries.append(
            (short + "".join(f", {prose(diff.authorship(a))}" for a in item.activities), short)
        )
    page.section("Unmanaged keys", entries)
    return page.text()


def _drift(item: Drift, crowded: bool) -> tuple[str, str]:
    notes = [f"key {item.id}, {quote(item.name)}", *map(diff.authorship, item.activities)]
    title = f"<b>{item.kind}</b> <code>{item.handle}</code>"
    title += " (old key)" if item.old_key else ""
    block = _block(title, notes, diff.field_lines(item.fields), crowded)
    return block, f"- {item.kind} `{item.handle}`\n"


def audit(report: AuditReport, sandbox: bool) -> str:
    page = _Page(report.summary(), sandbox)
    entries = []
    for _, group in groupby(report.findings, lambda finding: finding.id):
        findings = list(group)
        first = findings[0]
        key = f"- {code(quote(first.name))} (`{first.handle or first.id}`)"
        details = "".join(
            f"\n  - **{f.code}**: {prose(f'{f.message}. {f.remedy}')}" for f in findings
        )
        entries.append((key + details, f"{key}: {', '.join(f.code for f in findings)}"))
    page.section("Findings", entries)
    return page.text()


def status(report: StatusReport, sandbox: bool) -> str:
    page = _Page(report.summary(), sandbox)
    alarms = [
        f"- **{name}** `{row.handle}`: {prose(f'{message}. {remedy}')}"
        for row in report.rows
        for name, message, remedy in row.alarms
    ]
    page.section("What to do", [(alarm, alarm) for alarm in alarms], 0.6)
    notes = [f"- `{r.handle}`: {prose(note)}." for r in report.rows for note in diff.handovers(r)]
    page.section("Old keys", [(note, note) for note in notes], 0.3)
    table = [diff.STATUS_COLUMNS, ("---",) * len(diff.STATUS_COLUMNS)] if report.rows else []
    for row in report.rows:
        cells = diff.status_cells(row, report.now)
        foreign = (code(cell).replace("|", "\\u007c") for cell in cells[-3:])
        table.append((code(cells[0]), *cells[1:-3], *foreign))
    page.section("Keys", [(line := f"| {' | '.join(cells)} |", line) for cells in table])
    return page.text()


def check(report: CheckReport, sandbox: bool) -> str:
    page, entries = _Page(report.summary(), sandbox), []
    for found in report.findings:
        owner = f" (owner: {code(found.owner)})" if found.owner else ""
        short = f"- **{found.code}** {code(found.subject)}{owner}"
        entries.append((f"{short}: {prose(f'{found.message}. {found.remedy}')}", short))
    page.section("What to do", entries)
    return page.text()
