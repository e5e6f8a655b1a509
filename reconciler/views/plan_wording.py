"""The sentences about a plan and its result that the text and the Markdown views share."""

from collections import Counter
from collections.abc import Iterator

from reconciler.core.clock import format_age, format_duration, format_time
from reconciler.core.text import quote, short_list
from reconciler.model.changes import (
    Action,
    Change,
    Forget,
    Import,
    NewKey,
    OldKeyChange,
    Reason,
    Replace,
)
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.keys import LiveOrganization
from reconciler.model.record import KeyRecord, Schedule
from reconciler.planning.handover import RECENTLY
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.remedies.actions import Rotate, RotateNow
from reconciler.views.diff import list_destinations, name_key
from reconciler.views.plan_drift import removed_drift_notes

# A plan's summary gives the number of these even when it is zero.
_ALWAYS_COUNTED = (Action.CREATE, Action.UPDATE, Action.REPLACE, Action.DELETE)


def summarize_plan(plan: Plan) -> str:
    """Say in one line how many changes of each kind a plan has, or why it has none."""
    if not plan.has_changes and not plan.holds:
        return _explain_empty_plan(plan)

    action_counts = Counter(change.action for change in plan.changes)
    counts = []
    for action in Action:
        if action_counts[action] or action in _ALWAYS_COUNTED:
            counts.append(f"{action_counts[action]} to {action}")
    if plan.recoveries:  # Keys whose creation an earlier run left unfinished.
        counts.append(f"{len(plan.recoveries)} to recover")
    if plan.holds:  # Changes that are skipped until a person approves them or fixes a problem.
        counts.append(f"{len(plan.holds)} held")
    return f"Plan: {', '.join(counts)}."


def _explain_empty_plan(plan: Plan) -> str:
    """Return the summary line for a plan that has no changes.

    The line says that everything matches the manifest only if the plan compared everything.
    """
    options = plan.options
    if plan.errors:
        return "No changes can be made until the errors are fixed."
    if options.kind.is_rotate_command:
        return "No changes. No rotation is due."
    if options.targets or options.kind.leaves_out_rotations:
        return "No changes among the work that this plan covers."
    if options.destroy:
        return "No changes. The state holds no key to delete."
    if plan.live.is_offline:  # The live keys were not read, so only the state was compared.
        return "No changes. The state matches the manifest."
    return "No changes. The organization matches the manifest."


def describe_plan_limits(plan: Plan) -> Iterator[str]:
    """Yield a sentence for each thing that the plan does not cover."""
    if plan.options.rotate:
        yield _describe_limits_of_named_rotation(plan)
    elif plan.options.targets:
        yield _describe_limits_of_targets(plan)
    if plan.options.kind.leaves_out_rotations:
        yield "Scheduled rotations were left out (--no-rotate). `keyctl rotate` does those."
    if plan.live.is_offline:
        yield (
            "Not refreshed: this plan compares the manifest with the recorded state, not the live "
            "keys."
        )


def _describe_limits_of_named_rotation(plan: Plan) -> str:
    """Say which keys a run of `keyctl rotate HANDLE...` will change.

    Besides rotating the named keys, the run finishes any revocation that an earlier run left half
    done, because a revoked key may have leaked.
    """
    named_handles = ", ".join(sorted(plan.options.rotate))
    other_handles = {change.handle for change in plan.changes} - plan.options.rotate
    if not other_handles:
        return f"This run is for {named_handles}. It rotates no other key, even one that is due."
    return (
        f"This run is for {named_handles}. It also finishes the revocation that an earlier run "
        f"began for {', '.join(sorted(other_handles))}."
    )


def _describe_limits_of_targets(plan: Plan) -> str:
    """Say which keys a plan covers when the user has limited it with `--target`."""
    targets = ", ".join(sorted(plan.options.targets))
    # A key that an earlier run began to revoke is deleted even if it is not a target.
    revoking_handles = {change.handle for change in plan.changes if change.reason is Reason.REVOKED}
    other_handles = revoking_handles - plan.options.targets
    if not other_handles:
        return f"This plan covers only {targets} (--target), so every other key was left out."
    return (
        f"This plan covers {targets} (--target). It also finishes the revocation that an earlier "
        f"run began for {', '.join(sorted(other_handles))}."
    )


def count_risks(plan: Plan) -> dict[str, int]:
    """Count the plan's risks by their code, with the codes in alphabetical order."""
    counts: Counter[str] = Counter()
    for change in plan.changes:
        counts.update(risk.code for risk in change.risks)
    return dict(sorted(counts.items()))


def summarize_result(result: Result) -> str:
    """Say in one line how an apply or a rotation ended, what it did, and what is left to do."""
    run_name = "Rotation" if result.plan.options.kind.is_rotate_command else "Apply"
    work_done = _count_work_done(result)
    if result.ok:
        return f"{run_name} complete: {work_done}."
    ending = "interrupted" if result.interrupted else "incomplete"
    return f"{run_name} {ending}: {work_done}. {_how_to_finish(result)}."


def _count_work_done(result: Result) -> str:
    """Count the finished changes of a run by their kind, as in "2 created, 1 deleted"."""
    done_counts = Counter(outcome.action for outcome in result.outcomes if outcome.status == "done")
    counts = []
    for action in Action:
        if done_counts[action]:
            counts.append(f"{done_counts[action]} {action.past_tense}")
    if done_counts["recover"]:
        counts.append(f"{done_counts['recover']} recovered")
    return ", ".join(counts) or "nothing done"


def _how_to_finish(result: Result) -> str:
    """Tell the user what to do after a run that failed, was interrupted or left some keys out."""
    if result.plan.holds:
        # A hold is a key that the run skipped because of a problem. Running again would not help.
        left_out_keys = [hold.handle for hold in result.plan.holds]
        return f"To finish, fix the problem that keyctl reports for {short_list(left_out_keys)}"

    is_all_done = all(outcome.status == "done" for outcome in result.outcomes)
    if is_all_done and not result.error:
        return "Nothing is left to do"  # The interruption came after the last change.

    user_named_keys_to_rotate = bool(result.plan.options.rotate)
    if user_named_keys_to_rotate:
        return _how_to_finish_named_rotation(result)

    # In any other run, it is safe to repeat the same command.
    if result.plan.options.kind.is_rotate_command:
        return "Run the rotation again to finish"
    return "Apply again to finish"


def _how_to_finish_named_rotation(result: Result) -> str:
    """Tell the user how to finish an incomplete run of `keyctl rotate HANDLE...`.

    Repeating the same command would rotate the finished keys a second time.
    """
    named_handles = result.plan.options.rotate
    unfinished_handles = {outcome.handle for outcome in result.outcomes if outcome.status != "done"}
    handles_to_repeat = tuple(sorted(unfinished_handles & named_handles))
    if handles_to_repeat:
        return f"To finish, {result.plan.advisor.how_to(RotateNow(handles_to_repeat))}"
    # Every named key is done, so `keyctl rotate` without names can finish the remaining work.
    return f"To finish, {result.plan.advisor.how_to(Rotate())}"


def list_files_to_commit(result: Result) -> list[str]:
    """List the files that a run wrote and that belong in Git, beginning with the state's."""
    if result.state_file:
        return [result.state_file, *result.files]
    return list(result.files)


def name_changed_key(change: Change) -> str:
    return name_key(change.handle, is_old_key=isinstance(change, OldKeyChange))


def change_headline(change: Change, live: LiveOrganization) -> str:
    """Say which key a change is about, and what will happen to it."""
    headline = f"{name_changed_key(change)} will be {change.action.past_tense}"
    if change.action is Action.UPDATE:
        return f"{headline} in place"
    if isinstance(change, Replace):
        return f"{headline}: {describe_kind_of_replacement(change, live)}"
    return headline


def describe_kind_of_replacement(change: Replace, live: LiveOrganization) -> str:
    """Say whether a replacement is a rotation with an overlap, or ends the old key at once.

    The overlap is the time for which the old key keeps working beside the new key.
    """
    if change.deletes_old_key_at_once(live.now):
        return "the old key ends at once, with no overlap"
    if not change.old_key_settings.is_usable(live.now):
        return "the old key will not work, so there is no overlap"
    if change.expiry_during_overlap(live.now):
        return "a rotation, with an overlap until the old key expires"

    overlap = format_duration(change.overlap)
    if change.max_overlap:
        return f"a rotation, with an overlap of {overlap} to {format_duration(change.max_overlap)}"
    return f"a rotation, with an overlap of {overlap}"


def change_notes(change: Change, plan: Plan) -> Iterator[str]:
    """Yield the notes that a plan prints under a change to a key, in the order they are shown."""
    if change.reason_text:
        yield f"because {change.reason_text}"
    yield from _notes_on_undoing_manual_edits(change, plan)
    yield from _notes_on_new_secret(change, plan.live)
    yield from _query_endpoint_notes(change)
    if change.starts_the_overlap:
        # The overlap is the limited time for which an old key still works beside the new key.
        yield "its overlap starts now"
    yield from _key_id_notes(change)
    if isinstance(change, Forget):
        # keyctl will stop managing the key, and also the old keys that this key replaced.
        for old_key in change.other_keys:
            yield _forgotten_old_key_note(old_key, plan.live)


def _notes_on_undoing_manual_edits(change: Change, plan: Plan) -> Iterator[str]:
    """Yield a plan's notes on how a change reverses what someone did to a key outside keyctl."""
    yield from removed_drift_notes(change, plan)
    if change.undoes_cut_off:
        # Someone stopped the key, as by disabling it in the console, and this change reverses that.
        yield "this key may have leaked, so an apply refuses this change unless you allow it"


def _notes_on_new_secret(change: Change, live: LiveOrganization) -> Iterator[str]:
    """Yield a plan's notes on when a replaced or imported key gets a new secret."""
    if isinstance(change, Replace):
        yield from _replacement_notes(change, live)
    if isinstance(change, Import) and change.after.destinations:
        # A destination is a place, such as Vault, where keyctl stores the key's secret.
        yield _imported_secret_note(change.after)


def _replacement_notes(change: Replace, live: LiveOrganization) -> Iterator[str]:
    """Yield a plan's notes on replacing a key: when the old key stops working, and any warnings."""
    old_key_end = change.describe_old_key_end(live)
    yield f"the new key is delivered first; then the old one {old_key_end}"

    # The new key may have the same expiry date as the old key, and that date may be near.
    expiry_warning = change.describe_kept_expiry(live.now)
    if expiry_warning:
        yield expiry_warning

    lockout_warning = _warn_if_old_key_ends_in_use(change, live)
    if lockout_warning:
        yield lockout_warning


def _warn_if_old_key_ends_in_use(change: Replace, live: LiveOrganization) -> str | None:
    """Return a warning if replacing a key may lock out someone who still uses the old key.

    The old key keeps working beside the new key only for a fixed time, the overlap.
    """
    old_key = live.keys[change.before.id]
    keeps_working = change.overlap and not change.revokes and old_key.settings.is_usable(live.now)
    if not keeps_working:
        return None  # There is no overlap to warn about.
    if change.max_overlap:
        return None  # `maxOverlap` already makes keyctl wait for the old key's users.
    if old_key.used_at is None:
        return None

    idle_time = live.now - old_key.used_at
    if idle_time > RECENTLY:
        return None
    return (
        f"the old key was used {format_age(idle_time)} ago, and ends even if it is still in use. "
        "Set `maxOverlap` to make keyctl wait for its users"
    )


def _imported_secret_note(record: KeyRecord) -> str:
    """Return the note under an imported key that says when, if ever, the key gets a new secret.

    The API reveals a secret only when it creates a key. So until the key is replaced, keyctl has
    nothing to write to the key's destinations, such as Vault. In the note, "its" means the key's.
    """
    schedule = record.schedule or Schedule()
    rotation_due_at = schedule.due_at(record.created_at)
    destination_names = list_destinations(record)
    user_chose_destination = any(not destination.is_default for destination in record.destinations)

    if rotation_due_at:
        outlook = (
            f"{destination_names} gets a new secret at the key's rotation, due on "
            f"{format_time(rotation_due_at)}"
        )
    elif user_chose_destination:
        outlook = f"{destination_names} gets a new secret at the key's first rotation or --replace"
    else:
        outlook = "its users keep the secret that they have"
    return f"keyctl has never seen its secret; {outlook}"


def _query_endpoint_notes(change: Change) -> Iterator[str]:
    """Yield a note for each Query API endpoint that a change allows or forbids a key to call.

    To allow it is to "bind" the key to the endpoint. Endpoints that were made in the web console
    get no note, because the API cannot change them and the plan reports them separately.
    """
    # The notes appear under the key's heading, so "it" means the changed key.
    key_gaining_access = "the new key" if isinstance(change, NewKey) else "it"
    for endpoint in change.binds:
        if not endpoint.made_in_console:
            yield f"{key_gaining_access} is bound to {endpoint}"

    key_losing_access = "it"
    if isinstance(change, NewKey):
        # A plain create has no old key, but an interrupted run may have left an earlier key behind.
        key_losing_access = "the old key" if change.before else "any earlier key"
    for endpoint in change.unbinds:
        if not endpoint.made_in_console:
            yield f"{key_losing_access} is unbound from {endpoint}"


def _key_id_notes(change: Change) -> Iterator[str]:
    """Yield one note that identifies the changed key, such as `key 1a2b, "Billing export"`.

    The note leaves out the key's name if the plan already shows the name elsewhere.
    """
    record = change.before or change.after
    if record is None or not record.id:
        return  # A key that has yet to be created has no ID.

    name = record.settings.name
    name_is_in_heading = name == change.handle  # The heading of a change shows the handle.
    name_is_in_diff = change.before is None or "name" in change.fields
    if name_is_in_heading or name_is_in_diff:
        yield f"key {record.id}"
    else:
        yield f"key {record.id}, {quote(name)}"


def _forgotten_old_key_note(old_key: KeyRecord, live: LiveOrganization) -> str:
    """Name a replaced key that keyctl will stop managing, and say whether that key expires."""
    label = label_key_by_id(old_key.id, live)
    expire_at = old_key.settings.expire_at
    if expire_at:
        return f"old key {label}, which expires on {format_time(expire_at)}"
    return f"old key {label}, which never expires"
