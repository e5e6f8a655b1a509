"""One probe for each row of docs/api-assumptions.md, in the order of that page."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from tests.live.findings import Finding, not_tried
from tests.live.key_designs import Exposure
from tests.live.lab import Lab
from tests.live.probes import lag, optional_reads, rate_limit, roles, settings, signing_in


@dataclass(frozen=True)
class Probe:
    """An experiment that tries one assumption about the API."""

    row: str  # The first cell of the assumption's row in docs/api-assumptions.md.
    expected: str  # What the API must do for the verdict "confirmed".
    run: Callable[[Lab], Finding]
    # The most keys of each kind that the probe may ask for. The user is told these numbers.
    key_counts: Mapping[Exposure, int] = field(default_factory=dict)


def _left_untried(reason: str) -> Callable[[Lab], Finding]:
    """Make the experiment for an assumption that the test must not try. It sends no request."""
    return lambda lab: not_tried(reason)


_NEEDS_AN_ENDPOINT = _left_untried("It needs a Query API endpoint, which the test never touches.")
_ONE_DISABLED_KEY = {Exposure.DISABLED: 1}

PROBES = (
    Probe(
        row="How long may a name be?",
        expected=f"A name of {settings.LONG_NAME_LENGTH} characters is kept whole.",
        run=settings.try_long_name,
        key_counts={Exposure.DISABLED: 2},
    ),
    Probe(
        row="Is a past `expireAt` refused?",
        expected="An update to a past expiry is refused.",
        run=settings.try_past_expiry,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row=(
            "Does the server reorder lists, add `/32`, or rewrite timestamps and empty "
            "descriptions?"
        ),
        expected="It does all of them, and the meaning stays.",
        run=settings.try_respelling,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="Does a bare `0.0.0.0` admit everyone or nobody?",
        expected="It admits nobody.",
        run=signing_in.try_bare_zero,
        key_counts={Exposure.OPEN: 2},
    ),
    Probe(
        row="Does an access list accept IPv6 addresses?",
        expected="They are accepted.",
        run=settings.try_ipv6_source,
        key_counts={Exposure.DISABLED: 2},
    ),
    Probe(
        row="What does the API list as roles before an organization has moved to custom roles?",
        expected="The list is empty.",
        run=roles.try_roles_before_migration,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="Must a credential for `hashData` have a certain form?",
        expected="Any form works.",
        run=signing_in.try_own_credential,
        key_counts={Exposure.OPEN: 4},
    ),
    Probe(
        row="How long can a new key be missing from the list of keys?",
        expected="A new key is listed at once.",
        run=lag.try_list_after_create,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="Can the list of keys show old settings after an update?",
        expected="An update is listed at once.",
        run=lag.try_list_after_update,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="Can reading a new key return 404?",
        expected="A new key can be read at once.",
        run=lag.try_read_after_create,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="May two keys have the same `keyIdHash`?",
        expected="The second key is refused.",
        run=settings.try_repeated_key_id_hash,
        key_counts={Exposure.DISABLED: 3},
    ),
    Probe(
        row="Which permissions does each system role have?",
        expected=(
            "Admin has all that keyctl needs. The API Reader roles can read keys and endpoints."
        ),
        run=roles.try_system_role_permissions,
    ),
    Probe(
        row="Can a key with `view-api-keys` alone edit keys?",
        expected="It cannot.",
        run=_left_untried("It needs a key with more than the weakest role."),
    ),
    Probe(
        row="What do the rate-limit headers say, given that reads and writes have separate limits?",
        expected="Each reply describes its own budget.",
        run=rate_limit.try_headers,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="May an endpoint's list of keys, `openApiKeys`, be empty?",
        expected="It is refused.",
        run=_NEEDS_AN_ENDPOINT,
    ),
    Probe(
        row=(
            "Does a single query's endpoint refuse new and deleted keys, as a service-wide "
            "endpoint does?"
        ),
        expected="It refuses them.",
        run=_NEEDS_AN_ENDPOINT,
    ),
    Probe(
        row="Does a Query API call update a key's `usedAt`?",
        expected="It counts.",
        run=_NEEDS_AN_ENDPOINT,
    ),
    Probe(
        row="How is an address outside the key's own access list refused?",
        expected="With a 403 that names the access list.",
        run=signing_in.try_foreign_address,
        key_counts={Exposure.FENCED: 1, Exposure.OPEN: 1},
    ),
    Probe(
        row="How long does an endpoint take to accept a key that was added to it?",
        expected="It takes less than 5 s.",
        run=_NEEDS_AN_ENDPOINT,
    ),
    Probe(
        row=(
            "Each key may make 40 reads and 20 writes per 10 s. Earlier docs said 10 requests, "
            "and support can raise both."
        ),
        expected="The headers state these limits.",
        run=rate_limit.try_documented_limits,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row=(
            "After an organization has moved to custom roles, a key's `roles` field is empty or "
            "outdated."
        ),
        expected="Only `assignedRoles` shows the role of a new key.",
        run=settings.try_legacy_roles_field,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="An empty access list denies every address, and an omitted one may allow all.",
        expected="An empty list admits nobody.",
        run=signing_in.try_empty_and_omitted_lists,
        key_counts={Exposure.FENCED: 1, Exposure.OPEN: 3},
    ),
    Probe(
        row="`whoami` may answer 403 or 404.",
        expected="It answers, and names the calling key.",
        run=optional_reads.try_whoami,
    ),
    Probe(
        row="The quota endpoint may answer 403 or 404.",
        expected="It answers with a limit.",
        run=optional_reads.try_quota,
    ),
    Probe(
        row="The activity log may answer 403 or 404.",
        expected="It answers with a list.",
        run=optional_reads.try_activity_log,
    ),
    Probe(
        row=(
            "The activity log may record a new key as `key_create` or as `openapi_key_update`, "
            "and may name the key that made it by its UUID, by `apiKey/UUID` or by its Key ID."
        ),
        expected="The entry has one of these forms.",
        run=optional_reads.try_log_of_new_key,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row=(
            "An update changes only the fields that it names, `expireAt: null` clears the "
            "expiry, and a deleted key answers 404."
        ),
        expected="All three hold.",
        run=settings.try_update_and_delete,
        key_counts=_ONE_DISABLED_KEY,
    ),
    Probe(
        row="`usedAt` is precise to a minute.",
        expected="It shows a use to within a minute.",
        run=signing_in.try_used_at,
        key_counts={Exposure.OPEN: 1},
    ),
)
