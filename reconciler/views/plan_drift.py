"""The sentences in which a plan says what it does about drift, in text and Markdown alike."""

from collections.abc import Iterator

from reconciler.model.changes import Change, Reason
from reconciler.model.field_values import describe_field_change
from reconciler.plans.plan import Plan
from reconciler.reports.plan_drift import AcceptedDrift, find_removed_drift
from reconciler.views.diff import name_key

ACCEPTED_DRIFT_NOTE = "an apply keeps these live values, and records them in the state"


def removes_drift(change: Change, plan: Plan) -> bool:
    """Return whether a change makes a deleted key again, or does away with a drifted value."""
    if change.reason is Reason.DELETED_OUTSIDE:
        return True
    return find_removed_drift(change, plan) is not None


def removed_drift_notes(change: Change, plan: Plan) -> Iterator[str]:
    """Yield the notes that tell the user which manual edits of a key a planned change will undo.

    Such an edit, made outside keyctl, is called drift.
    """
    if change.reason is Reason.DELETED_OUTSIDE:
        yield "this undoes drift by creating the deleted key again"

    removed = find_removed_drift(change, plan)
    if removed is None:
        return

    for name, field in removed.drift.fields.items():
        if name in removed.edited_fields:  # The manifest has a new value for this field too.
            effect = "overwrites drift with an edit"
        else:  # The field goes back to the value that keyctl last applied.
            effect = "undoes drift"
        yield f"this {effect}: {describe_field_change(name, field)}"
    for risk in removed.drift.risks:  # For example, the manual edit added an admin role.
        yield f"the drift has the risk {risk.describe()}"

    # Make clear that the change does more than undo drift, if it also edits other fields.
    other_edits = [name for name in removed.edited_fields if name not in removed.drift.fields]
    if other_edits:
        yield f"this also applies the manifest's edit of {', '.join(other_edits)}"


def accepted_drift_headline(accepted: AcceptedDrift) -> str:
    subject = name_key(accepted.handle, is_old_key=accepted.is_old_key)
    return f"{subject} has drift that this plan accepts"
