"""The state while an apply changes it."""

import threading
from collections.abc import Collection

from reconciler.model.lifecycle import Keyring, Stage
from reconciler.model.state import VERSION, P, State, Transition
from reconciler.state import Store
from reconciler.state.document import Encoder


class Journal:
    """An apply's working copy of the state, and the means to save it.

    Any thread may edit the state. One thread saves it, and each save covers every earlier edit.
    """

    def __init__(self, store: Store, state: State) -> None:
        """Start from a copy of `state`, with no edits to save."""
        self._store = store
        self._encoder = Encoder()
        self._lock = threading.Lock()
        self._state = state.copy()
        self._saved_serial = state.serial

        # The state has unsaved edits whenever these two counts differ.
        self._edit_count = 0
        self._saved_edit_count = 0

    def __getitem__(self, handle: str) -> Keyring:
        return self._state[handle]

    @property
    def saved_serial(self) -> int:
        return self._saved_serial

    def snapshot(self) -> State:
        """Return a copy of the state that other threads will not change."""
        with self._lock:
            return self._state.copy()

    def confirm_lock(self) -> None:
        """Raise LockLost unless this run still holds the lock on the stored state."""
        self._store.confirm()

    def transition(
        self, handle: str, keyring_method: Transition[P], /, *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Edit the state by calling a `Keyring` method on the keys of the entry named `handle`.

        For example, `transition("etl", Keyring.drop, key_id)` removes one key from the entry `etl`.
        """
        with self._lock:
            self._edit_count += 1
            keyring_before = self._state[handle]
            self._state.transition(handle, keyring_method, *args, **kwargs)

            replaces_or_removes = keyring_method in (Keyring.promote, Keyring.drop, Keyring.forget)
            if replaces_or_removes:
                # The outgoing key's secret may still be in a file or a secret store. Remember
                # where, so that keyctl knows later that it may overwrite that secret.
                self._state.note_leftovers(keyring_before, self._state[handle])

    def move(self, old_handle: str, new_handle: str) -> None:
        """Move all the keys of one handle to another."""
        with self._lock:
            self._edit_count += 1
            self._state.move(old_handle, new_handle)

    def mark_revoked(self, handle: str) -> None:
        """Record that the user has revoked a manifest entry's keys with `--replace`."""
        current = self[handle].current
        if current and current.hash_data_summary:
            # The key's owner chose its secret and supplied hashes of it (`hashData`). Remember the
            # hashes, so that keyctl does not create a key with the same secret again.
            self._state.revoked_hashes |= {current.hash_data_summary}
        self.transition(handle, Keyring.mark_revoked)

    def spend_approvals(self, used_steps: Collection[str]) -> None:
        """Remove the approvals that this run has used, so that each approval counts only once.

        For each pull request, the state lists the changes (steps) that a reviewer approved.
        `used_steps` are the steps that this run has carried out.
        """
        remaining_approvals = {}
        for pull_request, steps in self._state.approvals.items():
            unused_steps = [step for step in steps if step not in used_steps]
            remaining_approvals[pull_request] = tuple(unused_steps)

        if remaining_approvals != self._state.approvals:
            self._edit_count += 1  # Marks the state as unsaved.
        self._state.approvals = remaining_approvals

    def drop(self, key_id: str, expected_handle: str) -> None:
        """Take a deleted key off the record, whichever handle it is recorded under."""
        handle = self._find_handle(key_id, expected_handle)
        if handle:
            self.transition(handle, Keyring.drop, key_id)

    def _find_handle(self, key_id: str, expected_handle: str) -> str | None:
        """Return the name (handle) of the entry under which the state has a key, or None."""
        with self._lock:
            if key_id in self._state[expected_handle].key_ids:
                return expected_handle

            # The entry may have been renamed in the manifest but not yet in the state. So search
            # all entries, which is slower.
            return self._state.handles_by_key_id().get(key_id)

    def bind_to_organization(self, organization_id: str, running_key_id: str | None) -> None:
        """Stamp the state with its organization, its format version and keyctl's own login key.

        If `running_key_id`, the ID of that login key, is None, the ID from an earlier run is kept.
        """
        self._edit_count += 1  # Marks the state as unsaved.
        self._state.organization_id = organization_id
        self._state.version = VERSION
        if running_key_id:
            self._state.applied_with_key_id = running_key_id

    def rule_out_for_unanswered_creates(self, key_id: str) -> None:
        """Protect the key `key_id` from being mistaken for a stray key and deleted.

        Say keyctl asks the API for a key and gets no reply. The request may still have made a key,
        so keyctl later searches for that stray key to delete it. The caller knows that `key_id`
        came from a different request. So add `key_id` to the keys that each unanswered request's
        search must skip.
        """
        with self._lock:
            requests = self._state.unfinished_creates()
            entries_with_unanswered_request = {
                request.handle for request in requests if request.stage is Stage.UNANSWERED
            }
            for handle in entries_with_unanswered_request:
                self._state.transition(handle, Keyring.rule_out, key_id)

    def next_document(self) -> bytes:
        """Return the state document that the next save would write."""
        state = self.snapshot()
        state.serial = self._saved_serial + 1
        return self._encoder.encode(state)

    def save(self) -> None:
        """Write the state to its store, if it has been edited since the last save."""
        # Read the count first, so that an edit which another thread makes during the write still
        # counts as unsaved.
        edit_count = self._edit_count
        if edit_count == self._saved_edit_count:
            return

        self._store.write(self.next_document())
        self._saved_edit_count = edit_count
        self._saved_serial += 1
