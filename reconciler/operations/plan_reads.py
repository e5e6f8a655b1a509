"""The API reads that a plan needs, with those that do not depend on each other made at once.

A plan of unchanged keys reads only the keys and the roles. The quota, the Query API endpoints and
the running key (the key that keyctl authenticates with) each cost further requests, so they are
read only when the plan needs them.
"""

import dataclasses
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
        """Prepare to read from the API what one plan needs. No request is sent yet."""
        self._workspace = workspace
        self._manifest = workspace.manifest
        self._cloud = cloud
        self._state = state
        # Reading every service's Query API endpoints is slow, so it starts only on demand.
        self._all_endpoints = Prefetch(lambda: services.read_all_endpoints(cloud))

    def read_for_draft(self, options: PlanOptions) -> DraftFacts:
        """Read from the API what keyctl needs to decide which keys to change (a draft plan).

        The options are returned too, with each key ID in `--replace` turned into that key's name in
        the manifest (its handle).
        """
        # Start the other reads in the background, and list the keys meanwhile.
        self._prefetch_quota_and_running_key(options)
        endpoint_read = self._prefetch_endpoints(options)
        live = organization.read_organization(self._workspace, self._cloud, self._state)

        resolved_options = self._with_ids_turned_into_handles(options, live)
        if resolved_options != options:
            # Start again, because the handles decide which Query API endpoints to read.
            endpoint_read = self._prefetch_endpoints(resolved_options)

        live = self._correct_stale_key_list(live, resolved_options)
        if resolved_options.kind.is_rotate_command:
            organization.refuse_lost_state(self._workspace, self._state, live)

        live = live._replace(endpoints=endpoint_read.result())
        if self._is_rotating_own_key():
            # Find out whether keyctl is running with its old API key or its new one.
            live = self._with_running_key(live, resolved_options)
        return DraftFacts(live, resolved_options)

    def _correct_stale_key_list(
        self, live: LiveOrganization, options: PlanOptions
    ) -> LiveOrganization:
        """Return `live` with the keys read again that would make an import or a create fail.

        The API's list of keys can be stale. It may lack a key that the manifest imports, or still
        show a deleted key whose name clashes with a new key's name.
        """
        desired_keys = options.covered_keys(self._manifest).values()
        return organization.confirm_imports_and_name_clashes(
            self._cloud, live, self._state, desired_keys
        )

    def read_for_completion(self, draft: Plan) -> CompletionFacts:
        """Read the extra facts that a draft plan needs, now that its changes are known.

        The slow reads are started first, so that they run in the background at the same time.
        """
        # keyctl must know which key it is running with, so that it does not lock itself out.
        needs_running_key = self._must_still_identify_running_key(draft)
        if needs_running_key:
            self._prefetch_running_key(draft.options)
        if draft.new_keys:
            # The quota shows whether the organization has room for more keys.
            self._cloud.quota.start_fetching()

        live = draft.live
        if _needs_all_endpoints(draft):
            # Any Query API endpoint may grant access to a key that the plan replaces or deletes.
            live = self._with_all_endpoints(live, draft.options)
        if needs_running_key:
            live = self._with_running_key(live, draft.options)
        key_quota = self._cloud.quota.result() if draft.new_keys else None
        return CompletionFacts(live, key_quota)

    def _must_still_identify_running_key(self, draft: Plan) -> bool:
        """Return whether keyctl has yet to find out which API key it authenticates with."""
        if self._is_rotating_own_key():
            return False  # In this case, keyctl found that out before it drafted the plan.
        return _touches_existing_key(draft)  # The changed key could be keyctl's own.

    def _with_all_endpoints(self, live: LiveOrganization, options: PlanOptions) -> LiveOrganization:
        """Add every service's Query API endpoints to `live`, the data read from the API so far.

        Usually keyctl has read only some endpoints by now. But if the user named a key with
        `--replace`, it may have tried to read them all at the start of the run. It then reads again
        only if that attempt met a temporary error, because a new key gets no access to an endpoint
        that stays unread.
        """
        tried_all_at_start = self._replace_needs_all_endpoints(options)
        met_temporary_error = live.endpoints.error_is_temporary
        if tried_all_at_start and not met_temporary_error:
            return live

        all_endpoints = services.read_all_endpoints(self._cloud, known=live.endpoints)
        return live._replace(endpoints=all_endpoints)

    def _prefetch_quota_and_running_key(self, options: PlanOptions) -> None:
        """Start two reads in the background, if it is clear already that the plan will need them.

        The key quota shows whether a new key fits. The running key is the one that keyctl
        authenticates with, and keyctl must know it so as not to lock itself out.
        """
        selected_handles = options.covered_keys(self._manifest).keys()
        adds_a_key = bool(selected_handles - self._state.current_keys().keys())
        replaces_a_key = bool(options.replace)

        if adds_a_key or replaces_a_key:
            self._cloud.quota.start_fetching()
        if self._is_rotating_own_key() or replaces_a_key:
            self._prefetch_running_key(options)

    def _prefetch_endpoints(self, options: PlanOptions) -> Prefetch[LiveEndpoints]:
        """Start to read Query API endpoints in the background, and return the pending read.

        Each service costs two requests, so usually only the services that this run's keys mention
        are read, and mostly there are none. `--replace` needs every service, because the new key
        takes the old key's place on every endpoint that lists the old key.
        """
        if self._replace_needs_all_endpoints(options):
            endpoints = self._all_endpoints
        else:
            names = self._services_of_selected_keys(options)
            endpoints = Prefetch(lambda: services.read_named_endpoints(self._cloud, names))
        endpoints.start_fetching()
        return endpoints

    def _services_of_selected_keys(self, options: PlanOptions) -> set[str]:
        """Return the services whose Query API endpoints matter to the keys selected for this run.

        The manifest names the services that a key should use, and the state those that it uses now.
        """
        desired_keys = options.covered_keys(self._manifest).values()
        # If the manifest renames a key with `movedFrom`, the state still has the former name.
        handles_before_rename = {key.moved_from for key in desired_keys}
        records = [
            record
            for handle, record in self._state.current_keys().items()
            if options.covers(handle) or handle in handles_before_rename
        ]
        return services.named_services(desired_keys, records)

    def _replace_needs_all_endpoints(self, options: PlanOptions) -> bool:
        """Return whether `--replace` makes it necessary to read every Query API endpoint.

        Each endpoint lists the keys that may call it. The new key must take the old key's place in
        every such list. This check uses no API request, so that the read can start early.
        """
        for handle in self._handles_to_replace(options):
            key = self._manifest.keys[handle]
            # Only an existing key can be listed. A renamed key may exist under its former handle.
            may_exist = bool(self._state[handle].key_ids or key.moved_from)
            if may_exist and not key.ignores_endpoints:  # Set by `queryEndpoints: ignore`.
                return True
        return False

    def _handles_to_replace(self, options: PlanOptions) -> set[str]:
        """Return the manifest's names (handles) for the keys that the user gave to `--replace`.

        The user may give a handle or an ID. This does not ask the API, so an ID that keyctl's state
        does not know is left out.
        """
        handles = set(options.replace.intersection(self._manifest.keys))
        for identifier in options.replace - handles:
            handle_in_state = lookup.find_handle_in_state(identifier, self._manifest, self._state)
            if handle_in_state:
                # The manifest may have renamed the key since the state was saved.
                handles.add(self._manifest.declared_handle(handle_in_state))
        return handles.intersection(self._manifest.keys)

    def _with_ids_turned_into_handles(
        self, options: PlanOptions, live: LiveOrganization
    ) -> PlanOptions:
        """Return the options with each ID given to `--replace` turned into the key's handle.

        A user may name a leaked key by its Key ID or its UUID, but the planner knows keys by their
        handles, which are their names in the manifest. The same ID is translated in `--target` too.
        """
        identifiers = options.replace.difference(self._manifest.keys)
        if not identifiers:
            return options

        refreshed_state, _ = build_prior_state(self._manifest, self._state, live)
        handles = {}
        for identifier in identifiers:
            named_key = lookup.find_key(identifier, self._manifest, refreshed_state, live)
            # If the key is being renamed, use its new handle rather than the one in the state.
            handles[identifier] = self._manifest.declared_handle(named_key.handle)

        handles_to_replace = frozenset(handles.get(name, name) for name in options.replace)
        target_handles = frozenset(handles.get(name, name) for name in options.targets)
        return dataclasses.replace(options, replace=handles_to_replace, targets=target_handles)

    def _is_rotating_own_key(self) -> bool:
        """Return whether keyctl has replaced its own API key, and has yet to use the new key.

        The old key must keep working until a run has authenticated with the new key. So the plan
        depends on which of the two this run uses.
        """
        old_keys = self._state.old_keys()
        return any(old_key.phase is Phase.AWAITING_SUCCESSOR for _, old_key in old_keys)

    def _prefetch_running_key(self, options: PlanOptions) -> None:
        """Start to ask the API, in the background, which key keyctl authenticates with.

        A pipeline's preview does not ask, because another job applies the plan with another key.
        """
        if not options.kind.is_pipeline_preview:
            self._cloud.running_key_id.start_fetching()

    def _with_running_key(self, live: LiveOrganization, options: PlanOptions) -> LiveOrganization:
        """Add to `live` which API key the apply will authenticate with (the running key).

        keyctl needs this to avoid locking itself out. If the API does not identify the key, several
        candidates are added.
        """
        if options.kind.is_pipeline_preview:
            # Another CI job will apply this plan. Assume that it uses the same key as the last
            # apply.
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
    """Return whether the plan may change a key that exists, which could be keyctl's own key."""
    if draft.recoveries:  # An interrupted run may have created a key, which this plan deals with.
        return True
    return any(change.before or draft.prior[change.handle].old_keys for change in draft.changes)


def _needs_all_endpoints(draft: Plan) -> bool:
    """Return whether the plan replaces or deletes a key that any Query API endpoint might list.

    A key from an interrupted create counts too. A key with `queryEndpoints: ignore` does not.
    """
    handles = {create.handle for create in draft.recovered_creates}
    handles.update(change.handle for change in draft.changes if ends_a_key(change, draft))
    return bool(handles - draft.handles_ignoring_endpoints)
