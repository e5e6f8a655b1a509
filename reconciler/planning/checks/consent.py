"""Checks the parts of a plan that an apply may carry out only with a flag that allows them."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.core.text import short_list
from reconciler.model.changes import Change, NewKey
from reconciler.model.destination import Destination, Permission
from reconciler.planning.new_credential import how_to_get_new_credential
from reconciler.plans.plan import Plan
from reconciler.remedies.actions import ApplyKey


class Consent(NamedTuple):
    """What the user has allowed this run to do."""

    handles_to_reenable: frozenset[str] = frozenset()
    permissions: frozenset[Permission] = frozenset()
    in_pipeline: bool = False  # A pipeline's jobs have no --secrets-dir, so none is suggested.


def check_consent(plan: Plan, consent: Consent) -> Iterator[Diagnostic]:
    """Refuse each change that needs a command-line flag which the user has not passed.

    Bringing back a key that someone stopped from working needs --allow-reenable, because the key
    may have leaked. Passing a secret to a command needs --allow-command. In CI, saving a secret on
    the runner's own disk needs --secrets-dir, because that disk vanishes after the job.
    """
    handles_with_local_secrets = []
    for change in plan.changes:
        handle = change.handle
        if change.undoes_cut_off and handle not in consent.handles_to_reenable:
            yield Diagnostic(_describe_refused_reenabling(change, plan)).for_handles(handle)

        for destination in _unpermitted_destinations(change, consent):
            if destination.required_permission is Permission.RUN_COMMAND:
                how_to_allow = plan.advisor.how_to_allow_commands()
                message = (
                    f"{handle}: its secret goes to {destination}. To let keyctl run that command, "
                    f"{how_to_allow}."
                )
                yield Diagnostic(message).for_handles(handle)
            elif destination.required_permission is Permission.KEEP_ON_THIS_MACHINE:
                handles_with_local_secrets.append(handle)

    if handles_with_local_secrets:
        yield _refuse_secrets_left_on_ci_runner(
            handles_with_local_secrets, in_pipeline=consent.in_pipeline
        )


def _unpermitted_destinations(change: Change, consent: Consent) -> Iterator[Destination]:
    """Yield the destinations that a change would deliver to without the permission they need."""
    if not isinstance(change, NewKey):
        return  # Only a new key has a secret to deliver.

    for destination in change.after.destinations:
        permission = destination.required_permission
        if permission is not None and permission not in consent.permissions:
            yield destination


def _refuse_secrets_left_on_ci_runner(handles: list[str], *, in_pipeline: bool) -> Diagnostic:
    """Build the error for new secrets that would be lost with the disk of a CI runner.

    `in_pipeline` is true in the jobs that `keyctl init` generates, and false in any other CI
    script.
    """
    remedy = "Give each of these keys a `secret` destination"
    if in_pipeline:
        # The generated jobs cannot pass --secrets-dir, so the user must edit the manifest. For a
        # leaked key, the same edit can ask for a new credential, by setting `rotation.trigger`.
        remedy += (
            " in a pull request. For a leaked key, revoke it and add a `rotation.trigger` too."
        )
    else:
        remedy += ", or pass --secrets-dir with a folder that you keep."

    message = (
        "an apply in CI refuses to put a secret in the default folder, where it would vanish "
        f"with the runner: {short_list(handles)}. {remedy}"
    )
    return Diagnostic(message).for_handles(*handles)


def _describe_refused_reenabling(change: Change, plan: Plan) -> str:
    """Explain that someone stopped a key from working, and list the user's three choices."""
    handle = change.handle
    record = change.before or change.after
    assert record is not None
    how_it_was_stopped = change.undoes_cut_off  # Such as "disabled" or "expired".
    how_to_renew = how_to_get_new_credential(
        handle, record, advisor=plan.advisor, now=plan.live.now
    )
    how_to_reenable = plan.advisor.how_to(ApplyKey(handle, plan.digest_of(handle), reenable=True))

    return (
        f"{handle} was {how_it_was_stopped}, and may have leaked, so an apply refuses to bring "
        f"it back unless you allow that. If it has leaked, {how_to_renew}. To keep the key out of "
        f"use, set `state: disabled`. To make the key work again, {how_to_reenable}."
    )


def check_future_rotations(plan: Plan, permissions: frozenset[Permission]) -> Iterator[Diagnostic]:
    """Yield an error if an existing key gets a rotation schedule that CI could not carry out.

    Each rotation makes a new secret. Without a `secret` destination, keyctl saves it in a local
    folder, which vanishes with the CI runner. `check_consent` does the same check for new keys.
    """
    may_save_secrets_locally = Permission.KEEP_ON_THIS_MACHINE in permissions
    if may_save_secrets_locally:
        return  # The run is not in CI, or the user passed --secrets-dir.

    for change in plan.changes:
        if change.after is None or not _sets_schedule_of_existing_key(change):
            continue

        saves_secret_locally = any(
            destination.required_permission is Permission.KEEP_ON_THIS_MACHINE
            for destination in change.after.destinations
        )
        if saves_secret_locally:
            yield Diagnostic(
                f"{change.handle} cannot rotate in CI until it has a `secret` destination."
            )


def _sets_schedule_of_existing_key(change: Change) -> bool:
    """Return whether a change edits an existing key's `rotation`, and leaves it on a schedule."""
    if isinstance(change, NewKey) or change.after is None:
        return False

    schedule = change.after.schedule
    if schedule is None or not schedule.every:
        return False
    return "rotation" in change.fields
