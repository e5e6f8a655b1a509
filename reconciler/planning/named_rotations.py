"""Decides which keys `keyctl rotate HANDLE` covers, besides the keys that it names."""

from dataclasses import replace

from reconciler.model.state import State
from reconciler.plans.options import PlanOptions


def with_unfinished_revocations(options: PlanOptions, state: State) -> PlanOptions:
    """Make `keyctl rotate HANDLE` also finish replacing any revoked key, if a run left that undone.

    A revoked key may have leaked, so its replacement must not wait just because the user named
    another key. `options.targets` are the keys that the run is limited to.
    """
    if not options.rotate:
        return options  # This is not `keyctl rotate` with named keys.

    unfinished = {handle for handle in state.handles() if state[handle].has_unfinished_revocation}
    return replace(options, targets=options.targets | unfinished)
