"""Decides which keys `keyctl rotate HANDLE` covers, besides the keys that it names."""

from dataclasses import replace

from reconciler.model.state import State
from reconciler.plans.options import PlanOptions


def with_unfinished_revocations(options: PlanOptions, state: State) -> PlanOptions:
    """Make `keyctl rotate HANDLE` also cover each key whose revocation was interrupted.

    A revoked key may have leaked, so its replacement must not wait for another run.
    """
    if not options.rotate:
        return options  # The user named no handle to rotate.

    handles = {handle for handle in state.handles() if state[handle].has_unfinished_revocation}
    return replace(options, targets=options.targets | handles)
