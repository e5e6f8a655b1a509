"""What a plan may do only with a flag on the apply."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.core.text import short_list
from reconciler.model.changes import Change, NewKey
from reconciler.model.destination import Permission
from reconciler.plans.plan import Plan


class Consent(NamedTuple):
    handles_to_reenable: frozenset[str] = frozenset()
    permissions: frozenset[Permission] = frozenset()
    in_pipeline: bool = False  # Its jobs have no --secrets-dir.


def check_consent(plan: Plan, consent: Consent) -> Iterator[Diagnostic]:
    vanishing = []
    for change in plan.changes:
        handle = change.handle
        if change.undoes_cut_off and handle not in consent.handles_to_reenable:
            yield Diagnostic(_revival(change)).for_handles(handle)
        for destination in change.after.destinations if isinstance(change, NewKey) else ():
            lacking = (
                None
                if destination.required_permission in consent.permissions
                else destination.required_permission
            )
            if lacking is Permission.RUN_COMMAND:
                message = (
                    f"{handle}: its secret goes to {destination}. Pass --allow-command to run it."
                )
                yield Diagnostic(message).for_handles(handle)
            if lacking is Permission.KEEP_ON_THIS_MACHINE:
                vanishing.append(handle)
    if vanishing:
        other = ", or pass --secrets-dir with a folder that you keep."
        if consent.in_pipeline:
            other = (
                " in a pull request. For a leaked key, revoke it and add a `rotation.trigger` too."
            )
        yield Diagnostic(
            "an apply in CI refuses to put a secret in the default folder, where it would vanish "
            f"with the runner: {short_list(vanishing)}. Give each a `secret` destination{other}"
        ).for_handles(*vanishing)


def check_future_rotations(plan: Plan, permits: frozenset[Permission]) -> Iterator[Diagnostic]:
    """For a schedule that this plan sets, and whose first rotation would be refused."""
    for change in plan.changes:
        after = None if isinstance(change, NewKey) else change.after
        if after and after.schedule and after.schedule.every and "rotation" in change.fields:
            lacking = {
                destination.required_permission for destination in after.destinations
            } - permits
            if Permission.KEEP_ON_THIS_MACHINE in lacking:
                yield Diagnostic(
                    f"{change.handle} cannot rotate in CI until it has a `secret` destination."
                )


def _revival(change: Change) -> str:
    handle = change.handle
    if change.after and change.after.hash_summary:
        renew = "commit new `hashData`"
    else:
        renew = f"change its `rotation.trigger` or use --replace {handle}"
    return (
        f"{handle} was {change.undoes_cut_off} outside keyctl, and may have leaked. To give "
        "it a new "
        f"credential, {renew}; to leave it off, set `state: disabled`; to bring it back, apply "
        f"with --allow-reenable {handle}."
    )
