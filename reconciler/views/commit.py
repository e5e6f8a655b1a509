"""A run as a commit message, for an auditor. It has handles, IDs and field names, but no values."""

from collections.abc import Mapping, Sequence

from reconciler.core.text import sanitize, short_list
from reconciler.model.changes import Change
from reconciler.plans.plan import Plan
from reconciler.plans.result import Outcome
from reconciler.views.plan_wording import name_changed_key

_LONGEST_SUBJECT = 60


def message(plan: Plan, outcomes: Sequence[Outcome], trailers: Mapping[str, str]) -> str:
    """Write the commit message for a run: what it planned, how that ended, and the Git trailers.

    Without `outcomes`, the message says what the run is about to do.
    """
    subject = f"keyctl: {_summarize_changes(plan.changes)}"
    if any(outcome.status != "done" for outcome in outcomes):
        subject += " (incomplete)"

    planned_lines = [_describe_change(change) for change in plan.changes]
    for recovery in plan.recoveries:
        planned_lines.append(f"- recover the interrupted create of {recovery.create.handle}")

    result_lines = [_describe_outcome(outcome) for outcome in outcomes]
    if result_lines:
        result_lines.insert(0, "Result:")

    trailer_lines = [f"{name}: {value}" for name, value in trailers.items() if value]
    return _join_paragraphs([[subject], planned_lines, result_lines, trailer_lines])


def _summarize_changes(changes: Sequence[Change]) -> str:
    """List the changes for a commit's subject line, or only count them if the list is too long.

    A run that changes no key can still commit, to bring the state up to date with the live keys.
    """
    if not changes:
        return "record what the live keys show"

    unique_names = list(dict.fromkeys(_name_change(change) for change in changes))
    summary = short_list(unique_names)
    if len(summary) > _LONGEST_SUBJECT:
        return f"{len(changes)} changes"
    return summary


def _name_change(change: Change) -> str:
    return f"{change.action} {name_changed_key(change)}"


def _describe_change(change: Change) -> str:
    """Describe a change as a list item, with its key, its reason and the fields that it edits."""
    line = f"- {_name_change(change)}"
    if change.before:
        line += f" (key {change.before.id})"

    reason = change.reason_text or "the manifest says so"
    line += f", because {reason}"

    if change.before and change.after:
        edited_fields = ", ".join(change.fields)
        if edited_fields:
            line += f": {edited_fields}"
    return line


def _describe_outcome(outcome: Outcome) -> str:
    line = f"- {outcome.status}: {outcome.action} {outcome.handle}"
    if outcome.key_id:
        line += f" (key {outcome.key_id})"
    return line


def _join_paragraphs(paragraphs: Sequence[Sequence[str]]) -> str:
    """Sanitize each paragraph's lines, and put a blank line between paragraphs that have any."""
    texts = []
    for lines in paragraphs:
        if lines:
            texts.append("\n".join(sanitize(line) for line in lines))
    return "\n\n".join(texts) + "\n"
