"""The API reads that a plan needs.

A plan of unchanged keys reads only the keys and the roles. The running key, the quota and the
Query API endpoints each cost further requests, so they are read only when the plan needs them.
"""

from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.model.keys import LiveOrganization, Quota
from reconciler.model.lifecycle import Phase
from reconciler.model.state import State
from reconciler.operations import organization, services
from reconciler.operations.workspace import Workspace
from reconciler.planning import lookup
from reconciler.planning.prior import build_prior_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan


class DraftFacts(NamedTuple):
    live: LiveOrganization
    options: PlanOptions  # With a handle in place of each Key ID or UUID given to `--replace`.


class CompletionFacts(NamedTuple):
    live: LiveOrganization
    quota: Quota | None  # None if the plan makes no key, or if the quota cannot be read.


class PlanReads:
    """Reads the organization for one plan: first for the draft, and then for its completion."""

    def __init__(self, workspace: Workspace, cloud: Cloud, state: State) -> None:
        self._workspace = workspace
        self._manifest = workspace.manifest
        self._cloud = cloud
        self._state = state

    def read_for_draft(self, options: PlanOptions) -> DraftFacts:
        """Read the keys, the roles, and the endpoints of the services that keys name."""
        if options.replace.difference(self._manifest.keys):
            live = organization.read_organization(self._workspace, self._cloud, self._state)
            options = self._with_handles(options, live)
        desired_keys = options.covered_keys(self._manifest)
        if desired_keys.keys() - self._state.current_keys().keys():
            self._cloud.start_quota()
        live = organization.read_organization(
            self._workspace, self._cloud, self._state, desired_keys.values()
        )
        if options.kind.only_rotates:
            organization.require_state(self._workspace, self._state, live)
        names = self._named_services(options)
        if names:
            live = live._replace(endpoints=services.read_endpoints(self._cloud, names))
        if self._awaits_successor():
            live = self._with_running_key(live, options)
        return DraftFacts(live, options)

    def read_for_completion(self, draft: Plan) -> CompletionFacts:
        """Read whichever of the endpoints, the running key and the quota the draft needs."""
        live = draft.live
        if services.needs_all(draft):
            live = live._replace(
                endpoints=services.read_endpoints(self._cloud, None, live.endpoints)
            )
        if _touches_existing_key(draft) and not self._awaits_successor():
            live = self._with_running_key(live, draft.options)
        return CompletionFacts(live, self._cloud.quota() if draft.new_keys else None)

    def _named_services(self, options: PlanOptions) -> set[str]:
        """Return the services that the covered keys name, in the manifest or in the state."""
        desired_keys = options.covered_keys(self._manifest).values()
        old_handles = {key.moved_from for key in desired_keys}
        records = [
            record
            for handle, record in self._state.current_keys().items()
            if options.covers(handle) or handle in old_handles
        ]
        return services.named_services(desired_keys, records)

    def _with_handles(self, options: PlanOptions, live: LiveOrganization) -> PlanOptions:
        """Put a handle in place of each Key ID or resource UUID that was given to `--replace`."""
        identifiers = options.replace.difference(self._manifest.keys)
        if not identifiers:
            return options

        prior = build_prior_state(self._manifest, self._state, live).prior
        handles = {}
        for identifier in identifiers:
            named_key = lookup.find_key(identifier, self._manifest, prior, live)
            handles[identifier] = self._manifest.declared_handle(named_key.handle)

        return replace(
            options,
            replace=frozenset(handles.get(name, name) for name in options.replace),
            targets=frozenset(handles.get(name, name) for name in options.targets),
        )

    def _awaits_successor(self) -> bool:
        """Return whether an old key's end depends on which key this run authenticates with."""
        old_keys = self._state.old_keys()
        return any(old_key.phase is Phase.AWAITING_SUCCESSOR for _, old_key in old_keys)

    def _with_running_key(self, live: LiveOrganization, options: PlanOptions) -> LiveOrganization:
        """Add the key that will carry the plan out. For a preview, that is the pipeline's key."""
        if options.kind.is_pipeline_preview:
            key_ids = last_applying_key_ids(self._state)
        else:
            key_ids = organization.running_key_ids(self._workspace, self._cloud, live)
        return live._replace(running_key_ids=key_ids)


def last_applying_key_ids(state: State) -> frozenset[str]:
    """Return the managed key that the last apply ran with, if the state knows it."""
    if not state.applied_with_key_id:
        return frozenset()
    return frozenset([state.applied_with_key_id])


def _touches_existing_key(draft: Plan) -> bool:
    """Return whether the draft may change a key that exists, which could be the running key."""
    if draft.recoveries:
        return True
    return any(change.before or draft.prior[change.handle].old_keys for change in draft.changes)
