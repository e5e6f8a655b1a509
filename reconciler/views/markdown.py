"""Plans, results and reports as Markdown, for a pull request's comment or a job's summary."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.core.text import one_line_json, pluralize
from reconciler.model.changes import Change, FieldChange, OldKeyChange, Replace, Risk
from reconciler.plans.plan import Hold, Plan
from reconciler.plans.result import Outcome, Result
from reconciler.plans.steps import key_digest
from reconciler.reports.audit import AuditFinding, AuditReport
from reconciler.reports.check import CheckReport, Finding
from reconciler.reports.drift import Drift, DriftReport, describe_activity
from reconciler.reports.plan_drift import AcceptedDrift, find_accepted_drift
from reconciler.reports.status import StatusReport
from reconciler.views import diff, plan_drift, plan_wording, status_wording
from reconciler.views.markdown_fit import Entry
from reconciler.views.markdown_page import Page, code, collapsible_diff, message_entry, prose

_MAX_EDIT_HASHES = 1500  # So that a pull request's comment has room for the plan too.
_MAX_KEYS_UNFOLDED = 6
# A name is letters and digits, joined by hyphens or underscores: @ann-lee, or @acme/data_eng.
_GITHUB_NAME = "[A-Za-z0-9]+(?:[-_]+[A-Za-z0-9]+)*"
_GITHUB_USER_OR_TEAM = re.compile(f"@{_GITHUB_NAME}(?:/{_GITHUB_NAME})?")


def plan(key_plan: Plan, sandbox: bool, *, is_for_review: bool = True) -> Page:
    """Render a plan as Markdown, for a comment on a pull request.

    Some pipelines approve each key separately: after the merge, keyctl skips any key with an edit
    that the reviewers did not see. For those pipelines, the comment includes a hidden list of the
    edits that it shows, which keyctl reads back after the merge.

    Pass `is_for_review=False` if nobody will approve the plan from this page. `sandbox` marks the
    title as that of a trial run against a simulated API.
    """
    page = Page(plan_wording.summarize_plan(key_plan), sandbox)
    for paragraph in _plan_introduction(key_plan):
        page.add_paragraph(paragraph)
    approves_each_key_separately = is_for_review and key_plan.options.kind.applies_key_by_key
    if approves_each_key_separately:
        _add_hidden_list_of_edits(page, key_plan)
    _add_plan_sections(page, key_plan)
    return page


def _add_plan_sections(page: Page, plan: Plan) -> None:
    """Add a plan's errors, risks, warnings and changes to a Markdown page, each under a heading.

    If the page is too long, urgent sections get their space first.
    """
    warnings = [diagnostic for diagnostic in plan.diagnostics if diagnostic.severity != "error"]
    recoveries = _recovery_entries(plan)
    # A hold is work on one key that the plan leaves out, so that the rest can go ahead.
    holds = [_hold_entry(f"- `{hold.handle}`: ", hold) for hold in plan.holds]
    changes = [_change_entry(change, plan) for change in plan.changes]
    # Accepted drift is an edit that was made outside keyctl, and that the plan keeps.
    accepted_drift = [_accepted_drift_entry(accepted) for accepted in find_accepted_drift(plan)]

    page.add_section("Errors", _diagnostic_entries(plan.errors), share_of_room=0.2, is_urgent=True)
    page.add_section("Risks", _risk_entries(plan))
    page.add_section("Accepted drift", accepted_drift, share_of_room=0.3)
    # A warning may say that the plan locks keyctl out, so a flood of risks must not hide it.
    page.add_section("Warnings", _diagnostic_entries(warnings), share_of_room=0.2, is_urgent=True)
    page.add_section("Pending recovery", recoveries, share_of_room=0.3)
    page.add_section("Held", holds, share_of_room=0.3, is_urgent=True)
    page.add_section("Changes", changes)


def _recovery_entries(plan: Plan) -> list[Entry]:
    """Return an entry for each interrupted key creation that the plan finishes or cleans up."""
    return [_handle_entry(recovery.create.handle, recovery.message) for recovery in plan.recoveries]


def _plan_introduction(plan: Plan) -> list[str]:
    """Return the Markdown paragraphs that open a plan: error and risk counts, and its limits."""
    paragraphs = []
    if plan.errors:
        errors = pluralize(len(plan.errors), "error")
        paragraphs.append(f"**This plan cannot be applied:** {errors} below.")

    risk_counts = plan_wording.count_risks(plan)
    if risk_counts:
        total = pluralize(sum(risk_counts.values()), "risk")
        counts = ", ".join(f"{count} `{risk_code}`" for risk_code, count in risk_counts.items())
        paragraphs.append(f"**{total}:** {counts}")

    for caveat in plan_wording.describe_plan_limits(plan):
        paragraphs.append(prose(caveat))
    if plan.has_changes:  # The digest is the hash by which a person can approve this exact plan.
        paragraphs.append(f"Digest: `{plan.digest}`")
    return paragraphs


def _add_hidden_list_of_edits(page: Page, plan: Plan) -> None:
    """Record which edits a pull request's reviewers were shown, in an invisible HTML comment.

    The comment has a hash of each edit. After the merge, keyctl skips (holds) any key with an edit
    that is not listed, and prints a code (a digest) with which a person can approve that key.
    """
    edit_hashes_by_key = plan.review_steps
    edit_hashes = []
    for hashes_of_one_key in edit_hashes_by_key.values():
        edit_hashes += sorted(hashes_of_one_key)

    listed_hashes = edit_hashes[:_MAX_EDIT_HASHES]  # Leave room for the visible plan.
    page.add_hidden_line(f"<!-- keyctl keys: {' '.join(listed_hashes)} -->")
    if len(edit_hashes) > _MAX_EDIT_HASHES:
        page.add_paragraph(
            f"**A pull request can approve only {_MAX_EDIT_HASHES:,} of these "
            f"{len(edit_hashes):,} edits.** The merge holds the keys that have the other edits, "
            "and gives their digests."
        )


def _risk_entries(plan: Plan) -> list[Entry]:
    """List a plan's risks by kind, with the rarest kind first.

    In that order, a flood of one kind cannot push another kind off the page.
    """
    counts = plan_wording.count_risks(plan)
    entries_by_code: dict[str, list[Entry]] = {risk_code: [] for risk_code in counts}
    for change in plan.changes:
        for risk in change.risks:
            short = f"- **{risk.code}** `{change.handle}`"
            entries_by_code[risk.code].append(Entry(f"{short}: {prose(risk.message)}", short))

    rarest_first = sorted(counts, key=lambda risk_code: (counts[risk_code], risk_code))
    entries = []
    for risk_code in rarest_first:
        entries += entries_by_code[risk_code]
    return entries


def _change_entry(change: Change, plan: Plan) -> Entry:
    """Show a planned change as a collapsible diff, or as one line if room runs out."""
    old_key_prefix = "the old key of " if isinstance(change, OldKeyChange) else ""
    remarks = _title_remarks(change, plan)
    full = collapsible_diff(
        title=f"<b>{change.action}</b> {old_key_prefix}<code>{change.handle}</code>{remarks}",
        notes=plan_wording.change_notes(change, plan),
        diff_lines=diff.change_lines(change),
        page_has_many_diffs=len(plan.changes) > _MAX_KEYS_UNFOLDED,
    )
    return Entry(full, short=f"- {change.action} {old_key_prefix}`{change.handle}`{remarks}\n")


def _title_remarks(change: Change, plan: Plan) -> str:
    """Return the words to append to a change's title, which is visible when its diff is not.

    They say how a key is replaced, and whether the change undoes an edit that someone made outside
    keyctl (drift). The result is empty if neither applies.
    """
    remarks = ""
    if isinstance(change, Replace):
        remarks += f": {plan_wording.describe_kind_of_replacement(change, plan.live)}"
    if plan_drift.removes_drift(change, plan):
        remarks += " (undoes drift)"
    return remarks


def _accepted_drift_entry(accepted: AcceptedDrift) -> Entry:
    """Write the list item for a key that was edited outside keyctl in a way that the plan keeps.

    The full form gives the edited values and their risks. The short form, for a page that is
    running out of room, only names the key.
    """
    short = f"- {diff.name_key(code(accepted.handle), is_old_key=accepted.is_old_key)}"
    full = f"{short}: {plan_drift.ACCEPTED_DRIFT_NOTE}."
    full += _drifted_value_items(accepted.drift.fields)
    full += _risk_items(accepted.drift.risks)
    return Entry(full, short)


def _drifted_value_items(fields: Mapping[str, FieldChange]) -> str:
    """Write a nested Markdown list of the fields that someone changed outside keyctl.

    Each item gives the value that keyctl recorded and the value that the key has now.
    """
    items = ""
    for name, change in fields.items():
        recorded_value = code(one_line_json(change.before))
        live_value = code(one_line_json(change.after))
        items += f"\n  - {code(name)} was {recorded_value}, and is now {live_value}"
    return items


def _risk_items(risks: Iterable[Risk]) -> str:
    """Return a nested list item for each risk."""
    return "".join(f"\n  - **{risk.code}**: {prose(risk.message)}" for risk in risks)


def _handle_entry(handle: str, message: str) -> Entry:
    return message_entry(f"- `{handle}`: ", message)


def _hold_entry(prefix: str, hold: Hold) -> Entry:
    """Write the list item that says why keyctl skips (holds) the edits to one key.

    The item has a full form, and a short form for a page that is running out of room.
    """
    entry = message_entry(prefix, hold.message)
    awaits_approval = bool(hold.review_steps)
    if not awaits_approval:
        return entry

    # The full message includes a code (a digest) that the user must quote to approve the edits.
    # Cutting the message short could lose that code, so show only the code instead.
    digest = key_digest(hold.review_steps)
    return Entry(entry.full, short=f"{prefix}digest `{digest}`")


def _diagnostic_entries(diagnostics: Iterable[Diagnostic]) -> list[Entry]:
    """List errors or warnings, each after its location in the manifest if it has one."""
    entries = []
    for diagnostic in diagnostics:
        prefix = "- "
        if diagnostic.location:
            prefix = f"- {code(str(diagnostic.location))} "
        entries.append(message_entry(prefix, diagnostic.message))
    return entries


def result(run: Result) -> Page:
    """Render the end of a run as Markdown: what failed, what was not done, and what was done.

    If the page is too long, the urgent sections get their space first. Each section in turn may
    take a fraction (`share_of_room`) of the space still left, so the fractions need not sum to 1.
    """
    page = Page(title=plan_wording.summarize_result(run))
    if run.error:
        page.add_error("", run.error)

    entries_by_status = _entries_by_status(run)
    page.add_section("Failed", entries_by_status["failed"], share_of_room=0.4, is_urgent=True)
    page.add_section("Not done", entries_by_status["skipped"], share_of_room=0.7, is_urgent=True)
    page.add_section("Done", entries_by_status["done"], share_of_room=0.6)
    page.add_section("Warnings", _diagnostic_entries(run.plan.diagnostics), share_of_room=0.5)
    return page


def _entries_by_status(result: Result) -> dict[str, list[Entry]]:
    """Write a list item for each change of a run, grouped as "failed", "skipped" or "done"."""
    entries_by_status: dict[str, list[Entry]] = {"failed": [], "skipped": [], "done": []}
    # A hold is a change that keyctl skips until a person approves it or fixes a problem. List the
    # holds first, since they need attention.
    for hold in result.plan.holds:
        prefix = f"- {hold.action} `{hold.handle}`: held: "
        entries_by_status["skipped"].append(_hold_entry(prefix, hold))

    # The run's outcomes include the holds, which must not be listed twice.
    already_listed = {Outcome.from_hold(hold) for hold in result.plan.holds}
    for outcome in result.outcomes:
        if outcome not in already_listed:
            entries_by_status[outcome.status].append(_outcome_entry(outcome))
    return entries_by_status


def _outcome_entry(outcome: Outcome) -> Entry:
    short = f"- {outcome.action} `{outcome.handle}`"
    if not outcome.detail:
        return Entry.without_short_form(short)
    return Entry(f"{short}: {prose(outcome.detail)}", short)


def refusal(
    diagnostics: Sequence[Diagnostic], sandbox: bool, title: str = "No plan could be made."
) -> Page:
    """Render the errors that stopped a command as Markdown."""
    page = Page(title, sandbox)
    page.add_section("Errors", _diagnostic_entries(errors_in(diagnostics)), is_urgent=True)
    return page


def drift(report: DriftReport, sandbox: bool) -> Page:
    """Render a drift report as Markdown, with the managed keys before the unmanaged ones."""
    page = Page(report.summary(), sandbox)
    if not report.attributed:
        page.add_paragraph(diff.AUTHORS_UNKNOWN)

    managed = [drift for drift in report.drifts if drift.handle]
    unmanaged = [drift for drift in report.drifts if not drift.handle]
    has_many = len(managed) > _MAX_KEYS_UNFOLDED
    page.add_section("Managed keys", [_managed_drift_entry(drift, has_many) for drift in managed])
    page.add_section("Unmanaged keys", [_unmanaged_key_entry(drift) for drift in unmanaged])
    return page


def _managed_drift_entry(drift: Drift, page_has_many_diffs: bool) -> Entry:
    """Show how a key that keyctl manages was changed outside keyctl, as a collapsible diff.

    The entry also has a one-line form, for a page that is running out of room.
    """
    title = f"<b>{drift.kind}</b> <code>{drift.handle}</code>"
    if drift.is_old_key:
        title += " (old key)"
    if drift.risks:  # Name the risks in the title, which stays visible when the diff is folded.
        title += f": {', '.join(risk.code for risk in drift.risks)}"

    notes = [diff.drift_key_note(drift)]
    notes += [describe_activity(activity) for activity in drift.activities]
    full = collapsible_diff(
        title=title,
        notes=notes,
        diff_lines=[*diff.field_lines(drift.fields), *diff.risk_lines(drift.risks)],
        page_has_many_diffs=page_has_many_diffs,
    )
    return Entry(full, short=f"- {drift.kind} `{drift.handle}`\n")


def _unmanaged_key_entry(drift: Drift) -> Entry:
    """Write the list item for a key that exists in the organization but keyctl does not manage.

    The full form gives the key's roles, who created it and its risks. The short form, for a page
    that is running out of room, only names the key.
    """
    short = f"- {prose(drift.label)}"
    full = f"{short} {prose(drift.describe_roles())}"
    for activity in drift.activities:  # These are rows of the organization's activity log.
        full += f"; {prose(describe_activity(activity))}"
    full += _risk_items(drift.risks)
    return Entry(full, short)


def audit(report: AuditReport, sandbox: bool) -> Page:
    """Render an audit report as Markdown, with the findings grouped by API key.

    `sandbox` marks the title as that of a trial run against a simulated API.
    """
    entries = []
    for _key_id, findings_of_key in groupby(report.findings, lambda finding: finding.id):
        entries.append(_audited_key_entry(list(findings_of_key)))

    page = Page(report.summary(), sandbox)
    page.add_section("Findings", entries)
    return page


def _audited_key_entry(findings: Sequence[AuditFinding]) -> Entry:
    """List one key's findings with their remedies, or only their codes if room runs out."""
    first = findings[0]
    key_line = f"- {prose(first.label)}"
    if first.handle:
        key_line = f"- `{first.handle}`: {prose(first.label)}"

    full = key_line
    for finding in findings:
        explanation = prose(f"{finding.message}. {finding.remedy}")
        full += f"\n  - **{finding.code}**: {explanation}"

    codes = ", ".join(finding.code for finding in findings)
    return Entry(full, short=f"{key_line}: {codes}")


def status(report: StatusReport, sandbox: bool) -> Page:
    """Render a status report as Markdown: what to do, notes on old keys, and a table of keys.

    `sandbox` marks the title as that of a trial run against a simulated API.
    """
    alarms = _alarm_entries(report)
    key_notes = _cut_off_and_old_key_entries(report)

    page = Page(report.summary(), sandbox)
    page.add_paragraph(prose(report.describe_limits()))
    # If the page is too long, each section in turn may take its share of the room that is left.
    page.add_section("What to do", alarms, share_of_room=0.6)
    page.add_section("Old and revoked keys", key_notes, share_of_room=0.3)
    page.add_section("Keys", _status_table(report))
    return page


def _alarm_entries(report: StatusReport) -> list[Entry]:
    """Write a list item for each alarm in a status report, with the problem and its remedy."""
    entries = []
    for row in report.rows:
        for alarm in row.alarms:
            explanation = prose(f"{alarm.message}. {alarm.remedy}")
            line = f"- **{alarm.code}** `{row.handle}`: {explanation}"
            entries.append(Entry.without_short_form(line))  # Never shown without its remedy.
    return entries


def _cut_off_and_old_key_entries(report: StatusReport) -> list[Entry]:
    """Write a list item for each key that is cut off, and for each old key.

    A key is cut off if someone stopped it outside keyctl, as by disabling it in the console. An old
    key is one that a newer key has replaced.
    """
    entries = []
    for row in report.rows:
        notes = [*status_wording.cut_off_notes(row), *status_wording.old_key_notes(row, report.now)]
        entries += [_handle_entry(row.handle, f"{note}.") for note in notes]
    return entries


def _status_table(report: StatusReport) -> list[Entry]:
    """Return the Markdown table of keys, as one page entry for each line of the table.

    Text from the manifest or the API goes in code spans, so that it cannot act as Markdown.
    """
    if not report.rows:
        return []

    titles = status_wording.COLUMN_TITLES
    lines = [_table_line(titles), _table_line(["---"] * len(titles))]
    for row in report.rows:
        cells = status_wording.format_cells(row, report.now)
        safe_cells = cells._replace(
            handle=code(cells.handle),  # A handle cannot contain "|", which would end the cell.
            destination=_code_in_table(cells.destination),
            key_id=_code_in_table(cells.key_id),
            owner=_code_in_table(cells.owner),
        )
        lines.append(_table_line(safe_cells))
    return lines


def _table_line(cells: Iterable[str]) -> Entry:
    return Entry.without_short_form(f"| {' | '.join(cells)} |")


def _code_in_table(text: str) -> str:
    """Make a code span for a table's cell, which a "|" would end even inside the span."""
    return code(text).replace("|", "\\u007c")


def check(report: CheckReport, sandbox: bool, *, mention_owners: bool = False) -> Page:
    """Render a check report as Markdown: each finding with its owner and its remedy."""
    page = Page(report.summary(), sandbox)
    failures = [_finding_entry(finding, mention_owners) for finding in report.failing_findings]
    warnings = [_finding_entry(finding, mention_owners) for finding in report.warnings]
    page.add_section("What to do", failures)
    page.add_section("Warnings", warnings)
    return page


def new_findings(findings: Sequence[Finding]) -> Page:
    """Render the comment that announces findings on the check's issue, and notifies the owners."""
    page = Page(f"The check has {pluralize(len(findings), 'new finding')}.", sandbox=False)
    entries = [_finding_entry(finding, mention_owner=True) for finding in findings]
    page.add_section("What to do", entries)
    return page


def _finding_entry(finding: Finding, mention_owner: bool) -> Entry:
    """Show a finding with its remedy and any drifted values, or only name it if room runs out."""
    short = f"- **{finding.code}** {code(finding.subject)}"
    if finding.owner:
        short += f" (owner: {_format_owner(finding.owner, mention_owner)})"

    full = f"{short}: {prose(f'{finding.message}. {finding.remedy}')}"
    full += _drifted_value_items(finding.drifted_fields)
    full += _risk_items(finding.risks)
    return Entry(full, short)


def _format_owner(owner: str, mention: bool) -> str:
    """Write an owner as inert text, or on request as a mention if it is exactly a user or team."""
    if mention and _GITHUB_USER_OR_TEAM.fullmatch(owner):
        return owner
    return code(owner)
