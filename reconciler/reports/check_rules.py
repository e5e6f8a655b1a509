"""The rules of `keyctl check`, which turn alarms, drift and unapplied edits into findings."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from reconciler.model.changes import Change
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey
from reconciler.model.manifest import Manifest
from reconciler.planning.contradictions import Contradiction
from reconciler.planning.new_credential import how_to_get_new_credential
from reconciler.plans.plan import Plan
from reconciler.remedies.actions import ApplyKey
from reconciler.remedies.advisor import Advisor
from reconciler.reports.check import Finding
from reconciler.reports.codes import Code
from reconciler.reports.drift import Drift, describe_activity
from reconciler.reports.status import StatusRow
from reconciler.reports.unmanaged import unmanaged_key_remedy


class CheckFacts(NamedTuple):
    """Everything that the findings of a check are worked out from."""

    manifest: Manifest
    plan: Plan  # What a merge of the manifest would do.
    status_rows: Sequence[StatusRow]
    drifts: Sequence[Drift]
    unmanaged_policy: str  # The value of `--unmanaged`.
    running_key_ids: Collection[str]  # The key that the check itself authenticates with.
    advisor: Advisor


def missing_state_finding(missing_state: Contradiction) -> Finding:
    return Finding(Code.STATE_MISSING, missing_state.fact, missing_state.remedy)


def wrong_repository_finding(*, fact: str, remedy: str, failing: bool) -> Finding:
    return Finding(Code.WRONG_REPOSITORY, fact, remedy, failing=failing)


def unexplained_unmanaged_keys(plan: Plan) -> list[LiveKey]:
    """Return the unmanaged keys that no other finding covers.

    A key that the plan imports is reported as not applied. A key that seems to have replaced a
    recorded one is reported as a sign of an outdated state.
    """
    explained_ids = set(plan.imported_key_ids)
    explained_ids.update(key.id for key in plan.prior.newer_keys.values())
    return [key for key in plan.prior.unmanaged_keys if key.id not in explained_ids]


def collect_findings(facts: CheckFacts) -> list[Finding]:
    """List what `keyctl check` finds: alarms, outside edits (drift) and unapplied changes.

    One problem can show up in several of these groups, and is then reported only once.
    """
    findings = _alarm_findings(facts.status_rows)

    # If the API has a newer key than keyctl's state file, that file is outdated. An alarm above
    # says so already, and comparing the key with an outdated record would only add noise.
    outdated_handles = facts.plan.prior.newer_keys.keys()
    for drift in facts.drifts:
        if drift.handle not in outdated_handles:
            findings.append(_drift_finding(facts, drift))

    # A key that was edited outside keyctl also has an unapplied change, which would undo the edit.
    # Do not report such a key twice.
    drifted_handles = _handles_with_failing_drift(facts.manifest, findings)
    already_reported_handles = drifted_handles.union(outdated_handles)
    findings += _not_applied_findings(facts, already_reported_handles)
    return findings


def _alarm_findings(status_rows: Iterable[StatusRow]) -> list[Finding]:
    """Turn each alarm of `keyctl status` into a finding."""
    findings = []
    for row in status_rows:
        for alarm in row.alarms:
            finding = Finding(
                code=alarm.code,
                message=alarm.message,
                remedy=alarm.remedy,
                handle=row.handle,
                id=row.record.id or None,
                owner=row.owner,
                distinction=alarm.distinction,
            )
            findings.append(finding)
    return findings


def _drift_finding(facts: CheckFacts, drift: Drift) -> Finding:
    """Report a change made outside keyctl (a drift), naming the key and who changed it."""
    if drift.handle is None:  # keyctl does not manage this key.
        finding = _unmanaged_key_finding(facts, drift)
    else:
        finding = _managed_key_finding(facts, drift, drift.handle)
        finding = finding._replace(handle=drift.handle, owner=facts.manifest.owner_of(drift.handle))

    message = finding.message
    for activity in drift.activities:  # These come from the organization's activity log.
        message += f"; {describe_activity(activity)}"
    return finding._replace(
        id=drift.id, message=message, drifted_fields=drift.fields, risks=drift.risks
    )


def _unmanaged_key_finding(facts: CheckFacts, drift: Drift) -> Finding:
    is_running_key = drift.id in facts.running_key_ids
    assert drift.live_key is not None
    label = label_key(drift.live_key, with_uuid=False)  # The finding's subject is the UUID.
    return Finding(
        code=Code.UNMANAGED,
        message=f"{label} is not in the state, and {drift.describe_roles()}",
        remedy=unmanaged_key_remedy(drift.name, facts.advisor, is_running_key=is_running_key),
        failing=drift.is_failure(facts.unmanaged_policy),
    )


def _managed_key_finding(facts: CheckFacts, drift: Drift, handle: str) -> Finding:
    """Report a change that someone made to a managed key outside keyctl.

    If the change stopped the key from working, the key may have leaked. The remedy is then a new
    credential, rather than undoing the change.
    """
    if drift.is_old_key:  # A rotation has already replaced the changed key.
        return _replaced_key_finding(facts, drift, handle)

    # The manifest may have renamed the key with `movedFrom`, and the plan uses the new name.
    declared_handle = facts.manifest.declared_handle(handle)
    current = facts.plan.prior[declared_handle].current
    how_stopped = current.cut_off if current else None  # A word such as "disabled", or None.
    if current and how_stopped:
        instructions = how_to_get_new_credential(
            declared_handle, current, advisor=facts.advisor, now=facts.plan.live.now
        )
        remedy = f"If the key is still needed, {instructions}."
        return Finding(Code.CUT_OFF, f"the key was {how_stopped}", remedy)
    return _plain_drift_finding(facts, drift, handle)


def _replaced_key_finding(facts: CheckFacts, drift: Drift, handle: str) -> Finding:
    """Report an edit made outside keyctl (a drift) to an old key that a rotation has replaced."""
    live = facts.plan.live
    still_works = live.keys[drift.id].settings.is_usable(live.now)
    if still_works:
        return _plain_drift_finding(facts, drift, handle)

    # The old key has stopped working. That is only a warning, because keyctl was going to delete
    # the key anyway after its grace period (the overlap).
    remedy = (
        "keyctl will not make the old key work again. A later `rotate` or `apply` deletes the key, "
        "some time after its overlap has passed."
    )
    return Finding(
        Code.CUT_OFF, f"its old key {drift.label} no longer works", remedy, failing=False
    )


def _plain_drift_finding(facts: CheckFacts, drift: Drift, handle: str) -> Finding:
    """Report that a managed key was changed or deleted outside keyctl, and how to undo that."""
    subject = f"its old key {drift.label}" if drift.is_old_key else "it"
    message = f"{subject} {drift.describe_cause()}"
    if drift.fields:
        message += f" ({', '.join(drift.fields)})"
    remedy = (
        f"To undo the change, {_how_to_apply(facts, handle)}. To keep the change, edit the "
        "manifest to match."
    )
    return Finding(Code.DRIFT, message, remedy)


def _handles_with_failing_drift(manifest: Manifest, findings: Iterable[Finding]) -> set[str]:
    """Return the names of the keys that fail the check because someone edited them outside keyctl.

    If the manifest renames a key with `movedFrom`, both names are returned. The finding has the old
    name from the state, while the plan's changes have the new name.
    """
    handles = set()
    for finding in findings:
        if finding.handle and finding.failing and finding.code.counts_as_drift:
            handles.add(finding.handle)
            handles.add(manifest.declared_handle(finding.handle))
    return handles


def _not_applied_findings(
    facts: CheckFacts, already_reported_handles: Collection[str]
) -> list[Finding]:
    """Report each key whose entry in the manifest is not applied yet, or cannot be applied.

    The keys in `already_reported_handles` get no finding merely for having an unapplied change.
    """
    plan = facts.plan
    findings_by_handle = _unapplied_change_findings(facts, already_reported_handles)
    for create in plan.recovered_creates:
        if create.handle not in findings_by_handle:
            findings_by_handle[create.handle] = _interrupted_create_finding(facts, create.handle)

    # "Cannot be applied" is more useful to the user than "not applied yet", so it overwrites that.
    findings_by_handle.update(_cannot_be_applied_findings(facts))

    findings = list(findings_by_handle.values())
    if plan.errors:
        last_error = plan.errors[-1]  # One error is enough here. `keyctl plan` lists them all.
        message = "the manifest cannot be applied"
        findings.append(Finding(Code.NOT_APPLIED, message, remedy=last_error.message))
    return findings


def _cannot_be_applied_findings(facts: CheckFacts) -> dict[str, Finding]:
    """Report each key that `keyctl apply` would have to skip, by the key's name (its handle)."""
    findings_by_handle = {}
    for hold in facts.plan.holds:  # A hold names a skipped key, and says why it is skipped.
        state_is_out_of_date = hold.handle in facts.plan.prior.newer_keys
        if state_is_out_of_date:
            continue  # Another rule already reports that problem.
        findings_by_handle[hold.handle] = _not_applied(
            facts, hold.handle, message="it cannot be applied", remedy=hold.message
        )
    return findings_by_handle


def _unapplied_change_findings(
    facts: CheckFacts, already_reported_handles: Collection[str]
) -> dict[str, Finding]:
    """Report the first unapplied change of each key, unless another finding covers that key."""
    findings_by_handle = {}
    for change in facts.plan.changes:
        handle = change.handle
        if handle not in already_reported_handles and handle not in findings_by_handle:
            message = _describe_unapplied_change(change)
            remedy = f"To apply the change, {_how_to_apply(facts, handle)}."
            findings_by_handle[handle] = _not_applied(facts, handle, message=message, remedy=remedy)
    return findings_by_handle


def _interrupted_create_finding(facts: CheckFacts, handle: str) -> Finding:
    """Report that an earlier run began to create a key and did not finish."""
    remedy = f"To finish creating the key, {_how_to_apply(facts, handle)}."
    return _not_applied(facts, handle, message="a create is not finished", remedy=remedy)


def _describe_unapplied_change(change: Change) -> str:
    """Say that a change is not applied. For an edit of an existing key, name the edited fields."""
    edits_existing_key = change.before is not None and change.after is not None
    if edits_existing_key and change.fields:
        return f"its {change.action} ({', '.join(change.fields)}) is not applied"
    return f"its {change.action} is not applied"


def _not_applied(facts: CheckFacts, handle: str, *, message: str, remedy: str) -> Finding:
    """Make a `not-applied` finding that names a handle's current key and its owner."""
    current = facts.plan.prior[handle].current
    return Finding(
        code=Code.NOT_APPLIED,
        message=message,
        remedy=remedy,
        handle=handle,
        id=current.id if current else None,
        owner=facts.manifest.owner_of(handle),
    )


def _how_to_apply(facts: CheckFacts, handle: str) -> str:
    """Say how to apply one key's changes, with the digest that a GitHub workflow would ask for."""
    # If the manifest renames the key with `movedFrom`, the plan knows the key by its new name.
    declared_handle = facts.manifest.declared_handle(handle)
    return facts.advisor.how_to(ApplyKey(declared_handle, facts.plan.digest_of(declared_handle)))
