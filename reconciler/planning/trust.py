"""How far the planner believes the state.

Anyone with write access to the repository can edit a state that is on a branch of its own, with no
review. The planner acts on such a state only where the live keys bear it out.
"""

from typing import Protocol

from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import OldKey, Phase
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import CreateMatch, PriorState
from reconciler.planning import adoption


class StateTrust(Protocol):
    """The questions whose answers depend on who can write to the state."""

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        """Return the declared key, adjusted for any destination that the state may vouch for."""

    def unproven_key_ids(self, handle: str) -> list[str]:
        """Return the keys that the state ties to this handle, although nothing else does."""

    def believes_recorded_access(self, recorded: Settings, live: Settings) -> bool:
        """Return whether a new key may get these recorded roles and addresses with no review."""


def trust_in_state(manifest: Manifest, prior: PriorState, live: LiveOrganization) -> StateTrust:
    if manifest.trusts_its_state:
        return _TrustedState(prior)
    return _UntrustedState(manifest, prior, live)


class _TrustedState:
    """A state in a reviewed file or in S3. The planner takes its word."""

    def __init__(self, prior: PriorState) -> None:
        self._prior = prior

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        return adoption.with_literal_placeholders(key, self._prior[key.handle].current)

    def unproven_key_ids(self, handle: str) -> list[str]:
        return []

    def believes_recorded_access(self, recorded: Settings, live: Settings) -> bool:
        return True


class _UntrustedState:
    """A state on a Git branch, which may have been forged."""

    def __init__(self, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> None:
        self._manifest = manifest
        self._prior = prior
        self._live = live

    def desired_key(self, key: DesiredKey) -> DesiredKey:
        return key

    def believes_recorded_access(self, recorded: Settings, live: Settings) -> bool:
        return recorded.roles == live.roles and recorded.access_list == live.access_list

    def unproven_key_ids(self, handle: str) -> list[str]:
        """Return the handle's keys whose live name or age contradicts what the state says.

        A forged state could list someone else's key under a handle, to have keyctl delete it.
        """
        keyring = self._prior[handle]
        declared_key = self._manifest.keys.get(handle)
        declared_name = declared_key.name if declared_key else None
        current = self._live.keys.get(keyring.current.id) if keyring.current else None

        key_ids = []
        if current and current.settings.name != declared_name:
            key_ids.append(current.id)
        for old_key in keyring.old_keys:
            if old_key.settings.name != declared_name or not self._may_be_old(old_key, current):
                key_ids.append(old_key.id)
        for match in self._prior.create_matches_for(handle):
            if match.key is None:
                continue
            if match.key.settings.name != declared_name or _is_too_old(match, current):
                key_ids.append(match.key.id)
        return key_ids

    def _may_be_old(self, old_key: OldKey, current: LiveKey | None) -> bool:
        """Return whether it is plausible, or else harmless, to treat this key as an old key."""
        if old_key.phase is Phase.STANDBY or old_key.settings.is_expired(self._live.now):
            return True
        if current is None:
            return False
        return not _was_created_before(current, self._live.keys[old_key.id])


def _is_too_old(match: CreateMatch, current: LiveKey | None) -> bool:
    """Return whether the key that an unfinished create records predates the key it replaces."""
    if not match.create.record.id or match.key is None or current is None:
        return False
    return _was_created_before(match.key, current)


def _was_created_before(first: LiveKey, second: LiveKey) -> bool:
    if first.created_at is None or second.created_at is None:
        return False
    return first.created_at < second.created_at
