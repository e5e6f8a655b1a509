"""How far the planner believes the state.

Anyone with write access to the repository can edit a state that is on a branch of its own, with no
review. The planner acts on such a state only where the live keys bear it out.
"""

from typing import Protocol

from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Cause, OldKey, Phase
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import CreateMatch, PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import adoption, confirmation, lookup


class StateTrust(Protocol):
    """The questions whose answers depend on who can write to the state."""

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        """Return the declared key, with its destinations as recorded if the state is trusted."""

    def possibly_forged_key_ids(self, handle: str) -> list[str]:
        """Return the keys that a forged state may have listed under this handle."""

    def confirmed_record(self, handle: str, record: KeyRecord) -> KeyRecord:
        """Return a record from which to make a new key with no review, or raise `Unconfirmed`."""

    def require_own_keys(self, handle: str) -> None:
        """Raise `Unconfirmed` if replacing the handle's keys might delete someone else's key."""


def trust_in_state(manifest: Manifest, prior: PriorState, live: LiveOrganization) -> StateTrust:
    """Choose whether to take the state's word, or to check it against the live keys."""
    if manifest.trusts_its_state:
        return _TrustedState(prior)
    return _UntrustedState(manifest, prior, live)


class _TrustedState:
    """A state in a reviewed file or in S3. The planner takes its word."""

    def __init__(self, prior: PriorState) -> None:
        self._prior = prior

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        return adoption.with_literal_placeholders(key, self._prior[key.handle].current)

    def possibly_forged_key_ids(self, handle: str) -> list[str]:
        return []

    def confirmed_record(self, handle: str, record: KeyRecord) -> KeyRecord:
        return record

    def require_own_keys(self, handle: str) -> None:
        return


class _UntrustedState:
    """A state on a Git branch, which may have been forged."""

    def __init__(self, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> None:
        self._manifest = manifest
        self._prior = prior
        self._live = live

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        return key

    def confirmed_record(self, handle: str, record: KeyRecord) -> KeyRecord:
        declared_key = self._confirming_block(handle)
        return confirmation.confirmed_record(handle, record, declared_key, self._live)

    def require_own_keys(self, handle: str) -> None:
        live_keys = lookup.live_keys_of(handle, self._prior, self._live)
        confirmation.require_own_names(handle, self._confirming_block(handle), live_keys)

    def _confirming_block(self, handle: str) -> DesiredKey:
        """Return a handle's entry in the manifest, following any `movedFrom` that renames it.

        Raise `Unconfirmed` if there is none. The state may be forged, so keyctl needs the entry to
        confirm where the key's secret should go.
        """
        declared_key = self._manifest.keys.get(self._manifest.declared_handle(handle))
        if declared_key is None:
            raise confirmation.Unconfirmed(
                "the manifest no longer says where the key's secret goes. To confirm the "
                "destination, put the key's block back, and run this job again."
            )
        return declared_key

    def possibly_forged_key_ids(self, handle: str) -> list[str]:
        """Return the keys that the state lists under a handle, but that may be someone else's.

        A forged state could list any key, to have keyctl delete it. A key is suspect if it lacks
        the name that the manifest gives, or if its age does not fit what the state says it is.
        """
        keyring = self._prior[handle]  # Its keys have their live settings.
        own_names = self._own_names(handle)
        current = self._live.keys.get(keyring.current.id) if keyring.current else None

        key_ids = []
        if current and current.settings.name not in own_names:
            key_ids.append(current.id)

        for old_key in keyring.old_keys:
            has_other_name = old_key.settings.name not in own_names
            if has_other_name or self._may_not_have_been_replaced(old_key, current):
                key_ids.append(old_key.id)

        for match in self._prior.create_matches_for(handle):
            if match.key is None:
                continue
            has_other_name = match.key.settings.name not in own_names
            if has_other_name or _new_key_predates_current_key(match, current):
                key_ids.append(match.key.id)
        return key_ids

    def _own_names(self, handle: str) -> set[str]:
        """Return the names that a live key may have if it really belongs to this handle.

        The state may be forged, so keyctl checks each key that it lists against these names.
        Usually the only name is the `name` in the manifest.
        """
        keyring = self._prior[handle]
        causes = [keyring.cause, *(old_key.cause for old_key in keyring.old_keys)]
        has_unfinished_replace = Cause.SUSPECTED_LEAK in causes
        if not has_unfinished_replace:
            declared_key = self._manifest.keys.get(handle)
            return {declared_key.name} if declared_key else set()

        # A key may have leaked, so its replacement must not wait for a rename to be applied. Follow
        # any `movedFrom`, and also accept the handle in the state, which is a key's default name.
        declared_key = self._manifest.keys.get(self._manifest.declared_handle(handle))
        if declared_key is None:
            return set()
        handle_in_state = self._prior.moves.get(handle, handle)
        return confirmation.own_names(handle_in_state, declared_key)

    def _may_not_have_been_replaced(self, old_key: OldKey, current: LiveKey | None) -> bool:
        """Return whether the state may be lying when it says that `current` replaced `old_key`.

        A forged state could call any key an old key, so that keyctl deletes it.
        """
        if old_key.phase is Phase.STANDBY:
            # A standby key is from an interrupted replacement, so it may be newer than `current`.
            return False
        if old_key.settings.is_expired(self._live.now):
            return False  # The key no longer works, so deleting it would harm nobody.
        if current is None:
            return True  # No live key exists that could have replaced it.

        # A key cannot have been replaced by a key that is older than itself.
        return _was_created_before(current, self._live.keys[old_key.id])


def _new_key_predates_current_key(match: CreateMatch, current: LiveKey | None) -> bool:
    """Return whether an interrupted create's key is older than the key that it was to replace.

    That is impossible, so it is a sign that the state was forged.
    """
    # Only a key ID from the state can be forged. Otherwise keyctl found the key by itself.
    state_names_the_key = bool(match.create.record.id)
    if not state_names_the_key or match.key is None or current is None:
        return False
    return _was_created_before(match.key, current)


def _was_created_before(first: LiveKey, second: LiveKey) -> bool:
    if first.created_at is None or second.created_at is None:
        return False
    return first.created_at < second.created_at
