"""What a plan may do only with a flag on the apply."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.model.changes import NewKey
from reconciler.model.destination import Permit
from reconciler.model.plan import Plan


class Consent(NamedTuple):
    reenable: frozenset[str] = frozenset()
    permits: frozenset[Permit] = frozenset()


def missing(plan: Plan, consent: Consent) -> Iterator[str]:
    vanishing = []
    for change in plan.changes:
        handle = change.handle
        if change.revives and handle not in consent.reenable:
            yield (
                f"{handle} was disabled outside keyctl, and may have leaked. To give it a new "
                f"credential use --replace {handle}; to leave it off set `state: disabled`; to "
                f"go ahead, apply with --allow-reenable {handle}."
            )
        destination = change.after.destination if isinstance(change, NewKey) else None
        lacking = (
            destination.needs if destination and destination.needs not in consent.permits else None
        )
        if lacking is Permit.RUN_COMMAND:
            goes = f"its secret goes to {destination}"
            yield f"{handle}: {goes}. Apply needs --allow-command to run it."
        if lacking is Permit.KEEP_ON_THIS_MACHINE:
            vanishing.append(handle)
    if vanishing:
        yield (
            f"CI is set, and a secret in the default folder would vanish with the runner: "
            f"{', '.join(vanishing[:10])}{' and more' if vanishing[10:] else ''}. Give each a "
            "`secret` destination, or pass --secrets-dir with a folder that you keep."
        )
