"""Plans, results and reports as text, for a terminal or a log.

Colour is always added. The console strips it where it is unwanted.
"""

from collections.abc import Iterable
from itertools import groupby

from reconciler.core.text import sanitize, short_list
from reconciler.model.changes import Action, Change, Replace
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.reports.audit import AuditReport
from reconciler.reports.check import CheckReport, Finding
from reconciler.reports.drift import DriftKind, DriftReport, describe_activity
from reconciler.reports.plan_drift import AcceptedDrift, find_accepted_drift
from reconciler.views import diff, plan_drift, plan_wording

# ANSI style codes.
_BOLD = 1
_FAINT = 2
_RED = 31
_GREEN = 32
_YELLOW = 33
_MAGENTA = 35
_CYAN = 36

_ACTION_SYMBOLS = {
    Action.CREATE: "+",
    Action.UPDATE: "~",
    Action.REPLACE: "+/-",
    Action.DELETE: "-",
    Action.IMPORT: "<=",
    Action.MOVE: "->",
    Action.FORGET: ".",
}
_DRIFT_SYMBOLS = {DriftKind.CHANGED: "~", DriftKind.DELETED: "-", DriftKind.UNMANAGED: "?"}
_SYMBOL_COLOURS = {"+": _GREEN, "-": _RED, "~": _YELLOW, "+/-": _MAGENTA, "!": _RED}
_OUTCOME_TITLES = {"done": "Done", "failed": "Failed", "skipped": "Not done"}

_HEADING_INDENT = 2
_DETAIL_INDENT = 6
_INDENT_PER_LEVEL = 4


def plan(plan: Plan, sandbox: bool, *, explain_holds: bool = True) -> str:
    """Render a plan for the terminal: a paragraph for each thing that it does, and a summary.

    Pass `explain_holds=False` if the caller itself reports why keys are held back.
    """
    lines = _recovery_paragraphs(plan)

    for change in plan.changes:
        lines += _change_paragraph(change, plan)
        lines.append("")

    # Accepted drift is an edit that was made outside keyctl, and that the plan keeps.
    for accepted in find_accepted_drift(plan):
        lines += _accepted_drift_paragraph(accepted)
        lines.append("")

    lines += _hold_paragraphs(plan, explain_holds=explain_holds)
    lines += _plan_footer(plan, sandbox)
    return "\n".join(lines)


def _recovery_paragraphs(plan: Plan) -> list[str]:
    """Describe each interrupted key creation that the plan finishes or cleans up."""
    lines = []
    for recovery in plan.recoveries:
        title = f"{recovery.create.handle} has a pending recovery"
        lines += [_heading("?", title), _note(recovery.message), ""]
    return lines


def _hold_paragraphs(plan: Plan, *, explain_holds: bool) -> list[str]:
    """Describe the work on each key that the plan leaves out, so that the rest can go ahead."""
    lines = []
    for hold in plan.holds:
        title = f"{hold.handle} is held back: this run will not {hold.action} its key"
        lines.append(_heading("!", title))
        if explain_holds:
            lines.append(_note(hold.message))
        lines.append("")
    return lines


def _change_paragraph(change: Change, plan: Plan) -> list[str]:
    """Return the lines that show one planned change: its headline, notes, diff and risks."""
    headline = plan_wording.change_headline(change, plan.live)
    lines = [_heading(_ACTION_SYMBOLS[change.action], headline)]
    for note in plan_wording.change_notes(change, plan):
        lines.append(_note(note))
    lines += _format_diff(diff.change_lines(change))
    lines += _format_diff(diff.risk_lines(change.risks))
    return lines


def _accepted_drift_paragraph(accepted: AcceptedDrift) -> list[str]:
    """Return the lines that show the drift which a plan accepts: its values and its risks."""
    return [
        _heading("=", plan_drift.accepted_drift_headline(accepted)),
        _note(plan_drift.ACCEPTED_DRIFT_NOTE),
        *_format_diff(diff.field_lines(accepted.drift.fields)),
        *_format_diff(diff.risk_lines(accepted.drift.risks)),
    ]


def _plan_footer(plan: Plan, sandbox: bool) -> list[str]:
    """Return the lines that end a plan: its summary, risk counts, limits and digest."""
    lines = [_summary_line(plan_wording.summarize_plan(plan), sandbox)]

    risk_counts = plan_wording.count_risks(plan)
    if risk_counts:
        counts = ", ".join(f"{count} {code}" for code, count in risk_counts.items())
        lines.append(f"Risks: {counts}.")

    lines += plan_wording.describe_plan_limits(plan)
    if plan.has_changes:
        lines.append(f"Digest: {plan.digest}")
    return lines


def result(result: Result, sandbox: bool) -> str:
    """Render the end of a run as text. Each change is listed only if the run did not succeed."""
    lines = []
    if result.files:
        files = ", ".join(plan_wording.list_files_to_commit(result))
        lines.append(f"Commit these files: {sanitize(files)}")
    if result.handles_to_output:
        lines.append(_how_to_print_credentials(result))
    lines += _old_key_reminder(result)
    lines += _how_to_switch_to_own_new_key(result)
    if not result.ok:
        lines += _outcome_lines(result)
    lines.append(_summary_line(plan_wording.summarize_result(result), sandbox))
    return "\n".join(lines)


def _how_to_print_credentials(result: Result) -> str:
    """Tell the user how to get the new credentials that went to the secrets folder."""
    first_handle, *other_handles = result.handles_to_output
    command = result.plan.advisor.command("output", first_handle)
    sentence = f"To print the new credential of {first_handle}, run {command}."
    if not other_handles:
        return sentence
    return f"{sentence} Do the same for {short_list(other_handles)}."


def _old_key_reminder(result: Result) -> list[str]:
    """Remind the user to switch to the new keys, if a run replaced keys that still work for now.

    The overlap is the time for which an old key keeps working beside the new key. Return one line,
    or no lines if no key has an overlap.
    """
    done_handles = {outcome.handle for outcome in result.outcomes if outcome.status == "done"}
    now = result.plan.live.now
    handles_in_overlap = []
    for change in result.plan.changes:
        if not isinstance(change, Replace) or change.handle not in done_handles:
            continue
        if change.old_key_settings.is_usable(now) and not change.deletes_old_key_at_once(now):
            handles_in_overlap.append(change.handle)

    if not handles_in_overlap:
        return []
    return [
        f"Move the users of {short_list(handles_in_overlap)} to the new credential during the "
        "overlap. After the overlap, a later `rotate` or `apply` may delete the old key."
    ]


def _how_to_switch_to_own_new_key(result: Result) -> list[str]:
    """Tell a user at a shell to switch credentials, if the run replaced keyctl's own key."""
    plan = result.plan
    if plan.advisor.is_in_pipeline:
        return []  # The next job reads the new credential from the key's destination.

    replaced_handles = {
        outcome.handle
        for outcome in result.outcomes
        if outcome.action == Action.REPLACE and outcome.status == "done"
    }
    lines = []
    for change in plan.new_keys:
        if change.handle not in replaced_handles or change.before is None:
            continue
        if change.before.id in plan.live.running_key_ids:
            how_to_switch = plan.advisor.how_to_switch_own_key(change.handle)
            lines.append(f"keyctl itself ran with the old key of {change.handle}. {how_to_switch}")
    return lines


def _outcome_lines(result: Result) -> list[str]:
    """List a run's changes, with one line each for those done, those failed and those skipped."""
    lines = []
    for status, title in _OUTCOME_TITLES.items():
        outcomes = [outcome for outcome in result.outcomes if outcome.status == status]
        if outcomes:
            changes = ", ".join(f"{outcome.action} {outcome.handle}" for outcome in outcomes)
            lines.append(f"{title}: {changes}")
    return lines


def drift(report: DriftReport, sandbox: bool) -> str:
    """Render a drift report as text: each drifted key with its diff and authors, and a summary."""
    lines = []
    for key_drift in report.drifts:
        lines.append(_heading(_DRIFT_SYMBOLS[key_drift.kind], diff.drift_headline(key_drift)))
        lines.append(_note(diff.drift_key_note(key_drift)))
        lines += _format_diff(diff.field_lines(key_drift.fields))
        lines += _format_diff(diff.risk_lines(key_drift.risks))
        for activity in key_drift.activities:
            lines.append(_note(describe_activity(activity)))
        lines.append("")

    if not report.attributed:
        lines.append(diff.AUTHORS_UNKNOWN)
    lines.append(_summary_line(report.summary(), sandbox))
    return "\n".join(lines)


def audit(report: AuditReport, sandbox: bool) -> str:
    """Render an audit report as text: a paragraph of findings for each key, and a summary."""
    lines = []
    findings_by_key = groupby(report.findings, lambda finding: (finding.handle, finding.label))
    for (handle, label), findings in findings_by_key:
        title = f"{handle}: {label}" if handle else label
        lines.append(f"  {_styled(title, _BOLD)}")
        for finding in findings:
            text = f"{finding.code}: {finding.message}. {finding.remedy}"
            lines.append(_marked_line("!", text, _DETAIL_INDENT))
        lines.append("")

    lines.append(_summary_line(report.summary(), sandbox))
    return "\n".join(lines)


def check(report: CheckReport, sandbox: bool) -> str:
    """Render a check report as text: the findings that fail it, its warnings, and a summary."""
    lines = []
    for finding in report.failing_findings:
        headline = _marked_line("!", f"{finding.headline}.", _HEADING_INDENT)
        lines += [headline, *_finding_details(finding), ""]
    for finding in report.warnings:
        headline = _marked_line("?", f"warning: {finding.headline}.", _HEADING_INDENT)
        lines += [headline, *_finding_details(finding), ""]
    lines.append(_summary_line(report.summary(), sandbox))
    return "\n".join(lines)


def _finding_details(finding: Finding) -> list[str]:
    """Return the lines below a finding's headline: any drifted values and risks, and the remedy."""
    return [
        *_format_diff(diff.field_lines(finding.drifted_fields)),
        *_format_diff(diff.risk_lines(finding.risks)),
        f"    {finding.remedy}",
    ]


def _styled(text: str, ansi_code: int) -> str:
    return f"\x1b[{ansi_code}m{text}\x1b[0m"


def _marked_line(symbol: str, text: str, indent: int) -> str:
    """Return an indented line that begins with a coloured symbol."""
    colour = _SYMBOL_COLOURS.get(symbol, _CYAN)
    return f"{' ' * indent}{_styled(symbol, colour)} {text}"


def _heading(symbol: str, title: str) -> str:
    return _marked_line(symbol, _styled(title, _BOLD), _HEADING_INDENT)


def _format_diff(diff_lines: Iterable[diff.Line]) -> list[str]:
    """Indent and colour the lines of a diff."""
    lines = []
    for line in diff_lines:
        indent = _DETAIL_INDENT + _INDENT_PER_LEVEL * line.depth
        lines.append(_marked_line(line.symbol, line.text, indent))
    return lines


def _note(text: str) -> str:
    return " " * _DETAIL_INDENT + _styled(f"# {text}", _FAINT)


def _summary_line(summary: str, sandbox: bool) -> str:
    sandbox_label = " (sandbox)" if sandbox else ""
    return _styled(summary, _BOLD) + sandbox_label
