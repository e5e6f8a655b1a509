"""Turns a key's block in the manifest into the record that the key should have."""

from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.model.bindings import Bindings
from reconciler.model.keys import Role, Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning import bindings
from reconciler.planning.checks import policy
from reconciler.planning.inputs import PlanInputs


class WantedKey(NamedTuple):
    record: KeyRecord  # It has no ID yet.
    diagnostics: list[Diagnostic]


def resolve_wanted_key(key: DesiredKey, inputs: PlanInputs) -> WantedKey:
    """Build the record that a key should have from its block in the manifest.

    This looks up the roles and endpoints that the block names, and checks it against the policy.
    """
    roles, role_diagnostics = inputs.roles.resolve(key)
    key_bindings, endpoint_diagnostics = _resolve_endpoints(key, inputs)

    breaches = list(policy.find_breaches(inputs.manifest.policy, [key], inputs.live.now))
    if not breaches:
        # The first check compares roles as text, so it misses a role that the policy forbids by
        # name and the key gives by ID, or the reverse. Check the looked-up roles too, but only if
        # the first check passed, so that no role is reported twice.
        breaches = list(policy.role_breaches(inputs.manifest.policy, key, roles))

    record = _wanted_record(key, roles, key_bindings)
    return WantedKey(record, role_diagnostics + endpoint_diagnostics + breaches)


def _resolve_endpoints(
    key: DesiredKey, inputs: PlanInputs
) -> tuple[Bindings | None, list[Diagnostic]]:
    """Look up the Query API endpoints that the manifest lets a key call.

    Return those endpoints (the key's bindings), and a diagnostic for each that cannot be found.
    """
    keyring = inputs.prior[key.handle]  # What the state knows about this manifest entry.
    last_applied = inputs.prior.last_applied[keyring.current.id] if keyring.current else None
    key_bindings, diagnostics = bindings.resolve_declared_endpoints(
        key, last_applied, inputs.live.endpoints
    )

    # `--replace` is how a user gets rid of a leaked key. `cause` remembers an unfinished attempt.
    may_have_leaked = keyring.cause is Cause.SUSPECTED_LEAK or key.handle in inputs.options.replace
    if may_have_leaked or key.state == "disabled":
        # This key must stop working now. An error would prevent that, so give only warnings.
        diagnostics = [diagnostic._replace(severity="warning") for diagnostic in diagnostics]
    return key_bindings, diagnostics


def _wanted_record(
    key: DesiredKey, roles: frozenset[Role], key_bindings: Bindings | None
) -> KeyRecord:
    settings = Settings(
        name=key.name,
        roles=roles,
        state=key.state,
        expire_at=key.expire_at,
        access_list=key.access_list,
    )
    return KeyRecord(
        id="",
        settings=settings,
        prevent_destroy=key.prevent_destroy,
        expire_after=key.expire_after,
        trigger=key.rotation.trigger if key.rotation else None,
        destinations=key.destinations,
        hash_data_summary=key.hash_data.summary() if key.hash_data else None,
        schedule=key.schedule,
        bindings=key_bindings,
        max_overlap=key.max_overlap,
    )
