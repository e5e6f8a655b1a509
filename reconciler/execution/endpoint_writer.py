"""The one writer of each Query API endpoint's list of keys.

The API has no conditional write. So the edits that wait for an endpoint together go in one
write, which follows a fresh read and is read back.
"""

import threading
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.cloud.wire import as_safe_id
from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.model.bindings import QueryEndpoint, sort_endpoints
from reconciler.plans.plan import Plan

# An endpoint can refuse a new key for some seconds. The official client waits 30 s too.
PAUSES: tuple[float, ...] = (1, 1, 2, 2, 4, 4, 8, 8)
_PERMANENT_STATUSES = (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN, HTTPStatus.CONFLICT)


class PermanentEndpointError(KeyctlError):
    """An endpoint's keys cannot be changed, and trying again would not help."""


@dataclass(eq=False)
class _Edit:
    """A request to bind one key to an endpoint, or to unbind it."""

    key_id: str
    adds_key: bool  # False for an edit that unbinds the key.
    is_finished: bool = False
    error: KeyctlError | None = None

    def finish(self, error: KeyctlError | None = None) -> None:
        self.error = error
        self.is_finished = True


@dataclass
class _Batch:
    """The edits that go to one endpoint in a single write."""

    endpoint: QueryEndpoint
    edits: list[_Edit]
    # What the endpoint listed just before the latest attempt to write.
    key_ids_before_write: list[str] = field(default_factory=list)

    @property
    def unfinished_edits(self) -> list[_Edit]:
        return [edit for edit in self.edits if not edit.is_finished]


class EndpointWriter:
    """Binds and unbinds keys for all the threads of a run, one write to an endpoint at a time."""

    def __init__(self, cloud: Cloud, plan: Plan) -> None:
        """Prepare to add (bind) and remove (unbind) keys on the plan's Query API endpoints."""
        self._cloud = cloud
        # The manifest entries with `queryEndpoints: ignore`, whose keys are never unbound.
        self._handles_ignoring_endpoints = plan.handles_ignoring_endpoints
        # These two sets cache which keys exist. A key that is in neither set must be looked up.
        self._existing_key_ids = set(plan.live.keys)
        self._deleted_key_ids: set[str] = set()

        endpoints = plan.live.endpoints.all
        self._readable_endpoints = frozenset(endpoints)
        # The keys that each endpoint lists, or may list after a write that was not confirmed.
        self._possibly_bound_key_ids = {endpoint: set(endpoint.key_ids) for endpoint in endpoints}
        self._write_locks = {endpoint: threading.Lock() for endpoint in endpoints}
        self._queued_edits: dict[QueryEndpoint, list[_Edit]] = defaultdict(list)

        # The endpoints to which the plan adds a key. Removals from them wait for those additions.
        self.endpoints_gaining_a_key = {
            endpoint for change in plan.changes for endpoint in change.binds
        }

    def bound_to(self, handle: str, key_id: str) -> tuple[QueryEndpoint, ...]:
        """Return the endpoints that a key might be bound to, or none if its handle ignores them."""
        if handle in self._handles_ignoring_endpoints:
            return ()
        return sort_endpoints(
            endpoint
            for endpoint, key_ids in self._possibly_bound_key_ids.items()
            if key_id in key_ids
        )

    def bind(self, endpoint: QueryEndpoint, key_id: str) -> None:
        """Add a key to an endpoint, and return once the API shows it there."""
        edit = _Edit(key_id, adds_key=True)
        self._queue_and_write(endpoint, edit)
        _raise_if_failed(edit, f"cannot bind key {key_id} to {endpoint}")

    def unbind(self, endpoint: QueryEndpoint, key_id: str) -> None:
        """Remove a key from an endpoint, and return once the API shows it gone."""
        edit = _Edit(key_id, adds_key=False)
        self._queue_and_write(endpoint, edit)
        _raise_if_failed(edit, f"cannot unbind key {key_id} from {endpoint}")

    def _queue_and_write(self, endpoint: QueryEndpoint, edit: _Edit) -> None:
        """Add or remove one key on a Query API endpoint, and store any error in `edit`.

        The edit is queued first, so that the edits of several threads can share one write.
        """
        if endpoint not in self._readable_endpoints:
            edit.finish(PermanentEndpointError("keyctl cannot read the endpoint."))
            return
        if endpoint.made_in_console:
            message = "the endpoint was made in the console, so the API cannot change it."
            edit.finish(PermanentEndpointError(message))
            return

        self._queue(endpoint, edit)
        with self._write_locks[endpoint]:
            # Another thread may have written this edit while this thread waited for the lock.
            while not edit.is_finished:
                self._write_next_batch(endpoint)

    def _queue(self, endpoint: QueryEndpoint, edit: _Edit) -> None:
        """Queue the addition or removal of one key for the next write to a Query API endpoint.

        Before keyctl deletes a key, it takes the key off every endpoint that may list it. A queued
        addition may succeed unnoticed, and a queued removal may fail. So in both cases the key is
        noted as possibly listed on this endpoint.
        """
        self._possibly_bound_key_ids[endpoint].add(edit.key_id)
        if edit.adds_key:
            # A key that is being added exists, so later writes need not look it up.
            self._existing_key_ids.add(edit.key_id)
        self._queued_edits[endpoint].append(edit)

    def _write_next_batch(self, endpoint: QueryEndpoint) -> None:
        """Write the next queued edit (adding or removing a key) to an endpoint.

        The batch starts with this one edit. During the write, it takes in any other queued edits.
        """
        # Take the edit off the queue now, so that the queue shrinks even if the write fails.
        first_edit = self._queued_edits[endpoint].pop(0)
        batch = _Batch(endpoint, edits=[first_edit])
        error = self._write_with_retries(batch)
        if error is not None:
            self._fail_or_queue_again(batch, error)

    def _fail_or_queue_again(self, batch: _Batch, error: KeyctlError) -> None:
        """After a write to an endpoint has failed, decide which of its edits fail with it.

        If the error names keys that were being added, only those edits fail, and the others are
        queued again. Otherwise all the unfinished edits fail.
        """
        unfinished_edits = batch.unfinished_edits
        refused_edits = [
            edit for edit in unfinished_edits if edit.adds_key and edit.key_id in str(error)
        ]
        for edit in unfinished_edits:
            another_edit_is_to_blame = bool(refused_edits) and edit not in refused_edits
            if another_edit_is_to_blame:
                self._queued_edits[batch.endpoint].append(edit)
            else:
                edit.finish(error)

    def _write_with_retries(self, batch: _Batch) -> KeyctlError | None:
        """Write a batch of edits, retrying while that may help. Return the last error, if any."""
        try:
            retryable_error = self._try_write(batch)
            for seconds in PAUSES:
                if retryable_error is None:
                    break
                self._cloud.pause("a Query API endpoint has not accepted the change yet", seconds)
                retryable_error = self._try_write(batch)
        except ApiError as error:
            if error.status in _PERMANENT_STATUSES:
                return PermanentEndpointError(str(error))
            return error
        except KeyctlError as error:
            return error
        return retryable_error

    def _try_write(self, batch: _Batch) -> KeyctlError | None:
        """Write a batch of edits to an endpoint once, and read it back to see that they held.

        Return None on success, and the error if another attempt may help. Raise any other error.
        """
        refusal = self._send_batch(batch)
        if refusal is not None:
            return refusal

        self._read_back_and_mark_finished_edits(batch)
        if batch.unfinished_edits:
            return KeyctlError(
                "the endpoint did not keep the change. Another tool may be writing to the endpoint."
            )
        return None

    def _send_batch(self, batch: _Batch) -> ApiError | None:
        """Add and remove keys on a Query API endpoint in one write. Return None on success.

        If the API rejects a key as unknown, return that error so that the caller can retry: a new
        key may be known a moment later, and a deleted key can be left out. Raise any other error.
        """
        batch.key_ids_before_write = []  # `_prepare_write` fills this in afresh for each attempt.
        compute_new_key_ids = partial(self._prepare_write, batch)
        try:
            self._cloud.query_api.edit_keys(batch.endpoint, compute_new_key_ids)
        except ApiError as error:
            if not _refuses_unknown_key(error):
                raise
            self._mark_rejected_keys_for_lookup(batch, error)
            return error
        return None

    def _prepare_write(self, batch: _Batch, current_key_ids: list[str]) -> list[str]:
        """Return the key IDs to write to an endpoint, given the key IDs that it lists now.

        The edits that other threads have queued join `batch` first, so that one write serves all.
        """
        # Remember the list, to work out which key is to blame if the API rejects the write.
        batch.key_ids_before_write = list(current_key_ids)

        queue = self._queued_edits[batch.endpoint]
        while queue:
            batch.edits.append(queue.pop(0))

        # On a retry, some of `batch.edits` may already be finished. Apply only the rest.
        return self._key_ids_after_edits(batch.endpoint, current_key_ids, batch.unfinished_edits)

    def _mark_rejected_keys_for_lookup(self, batch: _Batch, error: ApiError) -> None:
        """Drop the keys that the API's error calls unknown from the cache of existing keys.

        Those keys may have been deleted meanwhile. A key that is not cached is looked up before the
        next write, and is left out if it is gone.
        """
        refused_key_ids = {key_id for key_id in batch.key_ids_before_write if key_id in str(error)}
        self._existing_key_ids -= refused_key_ids

    def _read_back_and_mark_finished_edits(self, batch: _Batch) -> None:
        """Read an endpoint's keys after a write, and mark each edit that succeeded as finished.

        An edit adds or removes one key. An edit that did not take effect stays unfinished, so that
        it is retried. But adding a key to an endpoint that is gone fails for good.
        """
        stored_key_ids = self._cloud.query_api.key_ids(batch.endpoint)
        endpoint_is_gone = stored_key_ids is None

        for edit in batch.unfinished_edits:
            is_listed = edit.key_id in (stored_key_ids or [])
            if edit.adds_key and is_listed:
                edit.finish()
            elif not edit.adds_key and not is_listed:
                self._possibly_bound_key_ids[batch.endpoint].discard(edit.key_id)
                edit.finish()
            elif endpoint_is_gone:
                edit.finish(PermanentEndpointError("the endpoint no longer exists."))

    def _key_ids_after_edits(
        self, endpoint: QueryEndpoint, key_ids: list[str], edits: Collection[_Edit]
    ) -> list[str]:
        """Return an endpoint's list of key IDs as it should be after these edits."""
        to_remove = {edit.key_id for edit in edits if not edit.adds_key}
        to_add = [edit.key_id for edit in edits if edit.adds_key and edit.key_id not in key_ids]
        if not to_add and to_remove.isdisjoint(key_ids):
            return key_ids  # The edits change nothing.

        remaining = [key_id for key_id in key_ids if key_id not in to_remove]
        # Leave out keys that no longer exist, because the API rejects a list with an unknown key.
        new_key_ids = self._without_deleted_keys(remaining) + to_add

        # Only the endpoint for a whole service may have no keys, and only it has no ID.
        is_service_wide = not endpoint.id
        if not new_key_ids and not is_service_wide:
            raise PermanentEndpointError(
                "the endpoint needs at least one key. Bind another key to it, or delete the "
                "endpoint."
            )
        return new_key_ids

    def _without_deleted_keys(self, key_ids: list[str]) -> list[str]:
        """Leave out the IDs of deleted keys, because the API refuses a write that lists one."""
        return [key_id for key_id in key_ids if not self._is_deleted(key_id)]

    def _is_deleted(self, key_id: str) -> bool:
        """Return whether a key has been deleted, asking the API unless the answer is cached."""
        has_cached_answer = key_id in self._existing_key_ids or key_id in self._deleted_key_ids
        if not has_cached_answer:
            # A lookup puts the ID in a URL, so skip a malformed ID and assume its key exists.
            is_safe_in_url = as_safe_id(key_id) is not None
            if is_safe_in_url and self._cloud.get_key(key_id) is None:
                self._deleted_key_ids.add(key_id)
            else:
                self._existing_key_ids.add(key_id)
        return key_id in self._deleted_key_ids


def _refuses_unknown_key(error: ApiError) -> bool:
    """Return whether the API refused a write because it does not know one of the keys in it."""
    return error.status == HTTPStatus.BAD_REQUEST and "does not belong" in str(error)


def _raise_if_failed(edit: _Edit, prefix: str) -> None:
    """Raise the error of a failed edit, with a `prefix` that says what was being tried.

    Several threads' edits can share one error object, so each thread raises a new exception.
    """
    if isinstance(edit.error, Interrupted):
        raise Interrupted
    if isinstance(edit.error, PermanentEndpointError):
        raise PermanentEndpointError(f"{prefix}: {edit.error}")
    if edit.error:
        raise KeyctlError(f"{prefix}: {edit.error}")
