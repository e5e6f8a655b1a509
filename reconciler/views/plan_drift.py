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
    """Yield notes that tell the user which drift a planned change will overwrite.

    Drift is anything that was done to a key outside keyctl, such as adding a role in the console.
    """
    if change.reason is Reason.DELETED_OUTSIDE:
        yield "this undoes drift by creating the deleted key again"

    overwritten = find_removed_drift(change, plan)
    if overwritten is None:
        return

    for name, field in overwritten.drift.fields.items():
        details = describe_field_change(name, field)
        if name in overwritten.edited_fields:  # The field gets the manifest's new value.
            yield f"this overwrites drift with an edit: {details}"
        else:  # The field goes back to the value that keyctl last applied.
            yield f"this undoes drift: {details}"
    for risk in overwritten.drift.risks:  # For example, the added role is an admin role.
        yield f"the drift has the risk {risk.describe()}"

    edited_without_drift = [
        name for name in overwritten.edited_fields if name not in overwritten.drift.fields
    ]
    if edited_without_drift:
        yield f"this also applies the manifest's edit of {', '.join(edited_without_drift)}"


def accepted_drift_headline(accepted: AcceptedDrift) -> str:
    subject = name_key(accepted.handle, is_old_key=accepted.is_old_key)
    return f"{subject} has drift that this plan accepts"
