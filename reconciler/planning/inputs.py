"""The facts that each handle is planned from."""

from collections.abc import Mapping
from typing import NamedTuple

from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import PriorState
from reconciler.planning.roles import RoleResolver
from reconciler.planning.trust import StateTrust
from reconciler.plans.options import PlanOptions
from reconciler.remedies.advisor import Advisor


class PlanInputs(NamedTuple):
    """Everything that the planner knows. It is gathered once, and no step changes it."""

    manifest: Manifest
    desired_keys: Mapping[str, DesiredKey]  # The keys that should exist. A destroy has none.
    prior: PriorState
    live: LiveOrganization
    options: PlanOptions
    advisor: Advisor  # Words the remedies in messages.
    trust: StateTrust
    roles: RoleResolver
    handles_by_key_id: Mapping[str, str]  # For every key in the prior state.
