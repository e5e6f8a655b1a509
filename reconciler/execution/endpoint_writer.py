"""The one writer of each Query API endpoint's keys.

The API has no conditional write, so changes that wait together go in one write, which follows
a fresh read and is read back.
"""

import threading
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from reconciler.cloud.client import Cloud
from reconciler.cloud.failures import ApiError
from reconciler.cloud.wire import identifier
from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.model.bindings import QueryEndpoint, sort_endpoints
from reconciler.plans.plan import Plan

# An endpoint can refuse a new key for some seconds. The official client waits 30 s too.
PAUSES: tuple[float, ...] = (1, 1, 2, 2, 4, 4, 8, 8)


class Immovable(KeyctlError):
    """Trying again would not help."""


@dataclass(eq=False)
class _Edit:
    key_id: str
    bound: bool
    done: bool = False
    error: KeyctlError | None = None

    def end(self, error: KeyctlError | None = None) -> None:
        self.done, self.error = True, error


class EndpointWriter:
    def __init__(self, cloud: Cloud, plan: Plan) -> None:
        self._cloud = cloud
        self._ignoring = plan.handles_ignoring_endpoints
        self.joined = {endpoint for change in plan.changes for endpoint in change.binds}
        self._alive, self._gone = {*plan.live.keys}, set[str]()
        # Every key that each endpoint may list.
        self._listed = {each: {*each.key_ids} for each in plan.live.endpoints.all}
        self._turns = {each: threading.Lock() for each in self._listed}
        self._waiting: dict[QueryEndpoint, list[_Edit]] = defaultdict(list)

    def listing(self, handle: str, key_id: str) -> tuple[QueryEndpoint, ...]:
        """The endpoints that may list this key of the handle."""
        listed = () if handle in self._ignoring else self._listed.items()
        return sort_endpoints(endpoint for endpoint, key_ids in listed if key_id in key_ids)

    def put(self, endpoint: QueryEndpoint, key_id: str, bound: bool) -> None:
        """Returns once the API has shown that it is so."""
        edit = _Edit(key_id, bound)
        if endpoint not in self._listed:
            edit.end(Immovable("it cannot be read."))
        elif endpoint.made_in_console:
            edit.end(Immovable("it was made in the console, so the API cannot change it."))
        else:
            self._listed[endpoint].add(key_id)
            self._alive.update([key_id] if bound else [])
            self._waiting[endpoint].append(edit)
            with self._turns[endpoint]:
                while not edit.done:
                    self._serve(endpoint)
        if isinstance(edit.error, Interrupted):
            raise Interrupted
        if edit.error:
            what = f"bind key {key_id} to" if bound else f"unbind key {key_id} from"
            kind = Immovable if isinstance(edit.error, Immovable) else KeyctlError
            raise kind(f"cannot {what} {endpoint}: {edit.error}")

    def _serve(self, endpoint: QueryEndpoint) -> None:
        """End the edit that has waited longest, and each that is there by the time of a write."""
        batch = [self._waiting[endpoint].pop(0)]
        failure: KeyctlError | None
        try:
            pauses = list(PAUSES)
            while (failure := self._attempt(endpoint, batch)) and pauses:
                self._cloud.pause("an endpoint does not take a key yet", pauses.pop(0))
        except ApiError as error:
            failure = Immovable(str(error)) if error.status in (400, 403, 409) else error
        except KeyctlError as error:
            failure = error
        left = [edit for edit in batch if not edit.done]
        # A key that the API will not take is its own handle's trouble.
        named = [edit for edit in left if edit.bound and edit.key_id in str(failure)]
        for edit in left:
            if named and edit not in named:
                self._waiting[endpoint].append(edit)
            else:
                edit.end(failure)

    def _attempt(self, endpoint: QueryEndpoint, batch: list[_Edit]) -> KeyctlError | None:
        """What keeps the batch from being done, if another attempt may help."""
        seen: list[str] = []

        def edited(key_ids: list[str]) -> list[str]:
            while self._waiting[endpoint]:
                batch.append(self._waiting[endpoint].pop(0))
            seen[:] = key_ids
            return self._edited(endpoint, key_ids, [edit for edit in batch if not edit.done])

        try:
            self._cloud.queries.edit_keys(endpoint, edited)
        except ApiError as error:
            if error.status != 400 or "does not belong" not in str(error):
                raise
            self._alive -= {key_id for key_id in seen if key_id in str(error)}  # Deleted meanwhile?
            return error
        stored = self._cloud.queries.key_ids(endpoint)
        for edit in (edit for edit in batch if not edit.done):
            if (edit.key_id in (stored or ())) == edit.bound:
                self._listed[endpoint] -= set() if edit.bound else {edit.key_id}
                edit.end()
            elif stored is None:
                edit.end(Immovable("it no longer exists."))
        if all(edit.done for edit in batch):
            return None
        return KeyctlError("the change does not last. Something else may be writing to it.")

    def _edited(
        self, endpoint: QueryEndpoint, key_ids: list[str], edits: Collection[_Edit]
    ) -> list[str]:
        leaving = {edit.key_id for edit in edits if not edit.bound}
        coming = [edit.key_id for edit in edits if edit.bound and edit.key_id not in key_ids]
        if not (coming or leaving & {*key_ids}):
            return key_ids
        staying = [i for i in key_ids if i not in leaving and not self._is_gone(i)]
        if endpoint.id and not (staying or coming):
            raise Immovable("it needs one key at least. Bind another, or delete the endpoint.")
        return [*staying, *coming]

    def _is_gone(self, key_id: str) -> bool:
        """The API refuses every write that repeats such an entry."""
        if key_id not in self._alive and key_id not in self._gone:
            is_gone = identifier(key_id) and self._cloud.get_key(key_id) is None
            (self._gone if is_gone else self._alive).add(key_id)
        return key_id in self._gone
