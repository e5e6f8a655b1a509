"""What a plan may do only with a flag on the apply."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.model.destinations import Command, Folder
from reconciler.model.plan import Plan
from reconciler.text import quote


class Consent(NamedTuple):
    reenable: frozenset[str] = frozenset()
    command: bool = False
    default_folder: bool = True


def missing(plan: Plan, consent: Consent) -> Iterator[str]:
    vanishing = []
    for change in plan.changes:
        handle = change.handle
        if change.reenables and handle not in consent.reenable:
            yield (
                f"{handle} was disabled outside keyctl, and may have leaked. To give it a new "
                f"credential use --replace {handle}; to leave it off set `state: disabled`; to "
                f"go ahead, apply with --allow-reenable {handle}."
            )
        destination = change.after.destination if change.creates and change.after else None
        if isinstance(destination, Command) and not consent.command:
            command = " ".join(map(quote, destination.arguments))
            yield f"{handle}: its secret goes to {command}. Apply needs --allow-command to run it."
        if isinstance(destination, Folder) and not consent.default_folder:
            vanishing.append(handle)
    if vanishing:
        yield (
            f"CI is set, and a secret in the default folder would vanish with the runner: "
            f"{', '.join(vanishing[:10])}{' and more' if vanishing[10:] else ''}. Give each a "
            "`secret` destination, or pass --secrets-dir with a folder that you keep."
        )
