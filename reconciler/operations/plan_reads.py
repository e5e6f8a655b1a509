"""The API reads that a plan needs, with those that do not depend on each other made at once.

A plan of unchanged keys reads only the keys and the roles. The running key, the quota and the
Query API endpoints each cost further requests, so they are read only when the plan needs them.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.model.bindings import LiveEndpoints
from reconciler.model.keys import LiveOrganization, Quota
from reconciler.model.lifecycle import Phase
from reconciler.model.state import State
from reconciler.operations import organization, services
from reconciler.operations.workspace import Workspace
from reconciler.planning import lookup
from reconciler.planning.checks.endpoints import ends_a_key
from reconciler.planning.prior import build_prior_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan
from reconciler.system.background import Prefetch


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
        self._all_endpoints = Prefetch(lambda: services.read_all_endpoints(cloud))

    def read_for_draft(self, options: PlanOptions) -> DraftFacts:
        """Read the keys, the roles, and the endpoints of the services that keys name."""
        self._start_predictable_reads(options)
        named_endpoints = self._start_named_endpoints(options)
        live = organization.read_organization(self._workspace, self._cloud, self._state)

        resolved_options = self._with_handles(options, live)
        if resolved_options != options:
            options = resolved_options
            named_endpoints = self._start_named_endpoints(options)

        desired_keys = options.covered_keys(self._manifest).values()
        live = organization.confirm_keys_in_the_way(self._cloud, live, self._state, desired_keys)
        if options.kind.is_rotate_command:
            organization.require_state(self._workspace, self._state, live)

        live = live._replace(endpoints=named_endpoints.result())
        if self._awaits_successor():
            live = self._with_running_key(live, options)
        return DraftFacts(live, options)

    def read_for_completion(self, draft: Plan) -> CompletionFacts:
        """Read whichever of the endpoints, the running key and the quota the draft needs."""
        needs_running_key = _touches_existing_key(draft) and not self._awaits_successor()
        if needs_running_key:
            self._start_running_key(draft.options)
        if draft.new_keys:
            self._cloud.quota.start_fetching()

        live = draft.live
        if _may_unbind_anywhere(draft) and not self._reads_all_endpoints_early(draft.options):
            live = live._replace(endpoints=services.read_all_endpoints(self._cloud, live.endpoints))
        if needs_running_key:
            live = self._with_running_key(live, draft.options)
        key_quota = self._cloud.quota.result() if draft.new_keys else None
        return CompletionFacts(live, key_quota)

    def _start_predictable_reads(self, options: PlanOptions) -> None:
        """Start the reads that the state and the options already show the plan will need."""
        covered_handles = options.covered_keys(self._manifest).keys()
        has_new_handle = bool(covered_handles - self._state.current_keys().keys())
        if has_new_handle or options.replace:
            self._cloud.quota.start_fetching()
        if self._awaits_successor() or options.replace:
            self._start_running_key(options)

    def _start_named_endpoints(self, options: PlanOptions) -> Prefetch[LiveEndpoints]:
        """Start to read the endpoints that the draft needs. Most drafts need none."""
        if self._reads_all_endpoints_early(options):
            endpoints = self._all_endpoints
        else:
            names = self._named_services(options)
            endpoints = Prefetch(lambda: services.read_named_endpoints(self._cloud, names))
        endpoints.start_fetching()
        return endpoints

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

    def _reads_all_endpoints_early(self, options: PlanOptions) -> bool:
        """Return whether `--replace` names a key that may be bound to any endpoint.

        Its plan is sure to need every endpoint, and after a leak each round trip counts.
        """
        for handle in self._handles_that_replace_may_name(options):
            key = self._manifest.keys[handle]
            is_in_state = bool(self._state[handle].key_ids or key.moved_from)
            if is_in_state and not key.ignores_endpoints:
                return True
        return False

    def _handles_that_replace_may_name(self, options: PlanOptions) -> Collection[str]:
        if options.replace.issubset(self._manifest.keys):
            return options.replace
        # A Key ID or a UUID may turn out to be any handle's, once the keys have been listed.
        return self._manifest.keys.keys()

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

    def _start_running_key(self, options: PlanOptions) -> None:
        if not options.kind.is_pipeline_preview:
            self._cloud.running_key_id.start_fetching()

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


def _may_unbind_anywhere(draft: Plan) -> bool:
    """Return whether the draft replaces or deletes a key that may be bound to any endpoint."""
    handles = {create.handle for create in draft.recovered_creates}
    handles.update(change.handle for change in draft.changes if ends_a_key(change, draft))
    return bool(handles - draft.handles_ignoring_endpoints)
