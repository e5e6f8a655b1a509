"""The state while an apply changes it."""

import threading
from collections.abc import Collection

from reconciler.model.lifecycle import Keyring, Stage
from reconciler.model.state import VERSION, P, State, Transition
from reconciler.state import Store
from reconciler.state.document import Encoder


class Journal:
    """Any thread may edit. One thread saves, and each save covers every edit before it."""

    def __init__(self, store: Store, state: State) -> None:
        self._store, self.confirm_lock = store, store.confirm
        self._state = state.copy()
        self._saved_serial = state.serial
        self._encoder = Encoder()
        self._lock = threading.Lock()
        self._edits = 0
        self._saved_edits = 0

    def __getitem__(self, handle: str) -> Keyring:
        return self._state[handle]

    def snapshot(self) -> State:
        with self._lock:
            return self._state.copy()

    def transition(
        self, handle: str, transition: Transition[P], /, *a: P.args, **k: P.kwargs
    ) -> None:
        with self._lock:
            self._edits += 1
            was = self._state[handle]
            self._state.transition(handle, transition, *a, **k)
            if transition in (Keyring.promote, Keyring.drop, Keyring.forget):
                self._state.note_leftovers(was, self._state[handle])

    def move(self, source: str, handle: str) -> None:
        with self._lock:
            self._edits += 1
            self._state.move(source, handle)

    def revoke(self, handle: str) -> None:
        current = self[handle].current
        self._state.revoked_hashes |= (
            {current.hash_summary} if current and current.hash_summary else set()
        )
        self.transition(handle, Keyring.mark_revoked)

    def spend_approvals(self, digests: Collection[str]) -> None:
        """These approvals have been used."""
        was = self._state.approvals
        self._state.approvals = {n: tuple(d for d in was[n] if d not in digests) for n in was}
        self._edits += self._state.approvals != was

    def drop(self, key_id: str) -> None:
        """Under whichever handle it is, since a move may be held."""
        if handle := self.snapshot().handles_by_key_id().get(key_id):
            self.transition(handle, Keyring.drop, key_id)

    def bind_to_organization(self, organization_id: str, applied_with: str | None) -> None:
        """Bind the state to its organization, and have the next save write it."""
        self._edits += 1
        self._state.organization_id, self._state.version = organization_id, VERSION
        self._state.applied_with_key_id = applied_with or self._state.applied_with_key_id

    def rule_out(self, key_id: str) -> None:
        with self._lock:
            for handle in {
                i.handle for i in self._state.unfinished_creates() if i.stage is Stage.UNANSWERED
            }:
                self._state.transition(handle, Keyring.rule_out, key_id)

    @property
    def serial(self) -> int:
        return self._saved_serial

    def document(self) -> bytes:
        """What the next save would write."""
        state = self.snapshot()
        state.serial = self._saved_serial + 1
        return self._encoder.encode(state)

    def save(self) -> None:
        edits = self._edits
        if edits != self._saved_edits:
            self._store.write(self.document())
            self._saved_edits = edits
            self._saved_serial += 1
