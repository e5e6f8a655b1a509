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
        declared_key = self._require_manifest_block(handle)
        return confirmation.confirmed_record(handle, record, declared_key, self._live)

    def require_own_keys(self, handle: str) -> None:
        live_keys = lookup.live_keys_of(handle, self._prior, self._live)
        confirmation.require_own_names(handle, self._require_manifest_block(handle), live_keys)

    def _require_manifest_block(self, handle: str) -> DesiredKey:
        """Return the manifest's block for a key, or raise `Unconfirmed` if it has none.

        The caller needs the block to check where the key's secret should go, because keyctl's state
        file may have been tampered with.
        """
        handle_after_any_rename = self._manifest.declared_handle(handle)
        declared_key = self._manifest.keys.get(handle_after_any_rename)
        if declared_key is None:
            raise confirmation.Unconfirmed(
                "the manifest no longer says where the key's secret goes. To confirm the "
                "destination, put the key's block back, and run this job again."
            )
        return declared_key

    def possibly_forged_key_ids(self, handle: str) -> list[str]:
        """Return the IDs of keys that the state file lists for `handle`, but may be someone else's.

        An attacker could add any key to the state file, to have keyctl delete it. So a key is
        suspect if its name or its age does not fit.
        """
        keyring = self._prior[handle]  # This handle's keys, with their names as the API has them.
        expected_names = self._expected_key_names(handle)
        current = self._live.keys.get(keyring.current.id) if keyring.current else None

        suspect_ids = []
        if current and current.settings.name not in expected_names:
            suspect_ids.append(current.id)

        for old_key in keyring.old_keys:
            has_other_name = old_key.settings.name not in expected_names
            if has_other_name or self._is_implausible_as_old_key(old_key, current):
                suspect_ids.append(old_key.id)

        for create in self._prior.create_matches_for(handle):
            if create.key is None:
                continue  # This interrupted create left no key in the API.
            has_other_name = create.key.settings.name not in expected_names
            if has_other_name or _new_key_predates_current_key(create, current):
                suspect_ids.append(create.key.id)
        return suspect_ids

    def _expected_key_names(self, handle: str) -> set[str]:
        """Return the names that an API key may have if it belongs to this manifest entry."""
        if self._is_replacing_leaked_key(handle):
            # That work is urgent, so a rename that is not applied yet must not block it.
            return self._key_names_before_and_after_rename(handle)

        declared_key = self._manifest.keys.get(handle)
        return {declared_key.name} if declared_key else set()

    def _is_replacing_leaked_key(self, handle: str) -> bool:
        """Return whether a manifest entry has a leaked key whose replacement is not finished."""
        keys = self._prior[handle]
        # A key's `cause` says why it is being replaced. The first one here is the current key's.
        causes = [keys.cause, *(old_key.cause for old_key in keys.old_keys)]
        return Cause.SUSPECTED_LEAK in causes

    def _key_names_before_and_after_rename(self, handle: str) -> set[str]:
        """Return the names that an API key may have while its manifest entry is being renamed.

        Say a user renames the entry `a` to `b`, and gives it `name: etl`. The key may be called "a"
        (its default name) until the rename is applied, and "etl" afterwards. The result has both
        names, whether `handle` is `a` or `b`.
        """
        new_handle = self._manifest.declared_handle(handle)
        new_entry = self._manifest.keys.get(new_handle)
        if new_entry is None:
            return set()  # The entry was removed from the manifest.

        old_handle_by_new_handle = self._prior.moves
        old_handle = old_handle_by_new_handle.get(handle, handle)
        return confirmation.own_names(old_handle, new_entry)

    def _is_implausible_as_old_key(self, old_key: OldKey, current: LiveKey | None) -> bool:
        """Return whether it is suspicious that the state file lists `old_key` as an old key.

        keyctl deletes old keys, so an attacker could list any key as old to get it deleted.
        `current` is the key that supposedly replaced `old_key`.
        """
        if old_key.phase is Phase.STANDBY:
            # An interrupted rotation made this key, so it may rightly be newer than `current`.
            return False
        if old_key.settings.is_expired(self._live.now):
            return False  # The key no longer works, so deleting it would harm nobody.
        if current is None:
            return True  # No live key exists that could have replaced it.

        # A key cannot have been replaced by a key that is older than itself.
        return _was_created_before(current, self._live.keys[old_key.id])


def _new_key_predates_current_key(match: CreateMatch, current: LiveKey | None) -> bool:
    """Return whether a supposedly new key is older than the key `current` that it was to replace.

    That is impossible, so it suggests that someone tampered with keyctl's state file. `match.key`
    is the new key, which an interrupted run is said to have created.
    """
    # If the state file has no ID for the new key, keyctl found the key by searching the API, so
    # there is no ID that could have been forged.
    id_comes_from_state = bool(match.create.record.id)
    if not id_comes_from_state or match.key is None or current is None:
        return False
    return _was_created_before(match.key, current)


def _was_created_before(first: LiveKey, second: LiveKey) -> bool:
    if first.created_at is None or second.created_at is None:
        return False
    return first.created_at < second.created_at
