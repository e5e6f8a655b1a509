"""The digests that earlier releases gave a plan, so that their reviews still apply.

These are fixed for good. `tests/compatibility/` checks them against the releases themselves.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from reconciler.model.bindings import LiveEndpoints
from reconciler.model.changes import Change, DeleteOld, Origin, Reason
from reconciler.model.keys import Json, LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.plans.digest import (
    changes_covered_by_review,
    describe_change,
    describe_record_by_ids,
    describe_record_by_names,
    hash_json,
)

# Today's plans have these fields even for a manifest and a state that version 1 could read.
FIELDS_UNKNOWN_TO_VERSION_1 = ("rotation", "cutOff")


def changes_known_to_version_1(changes: Sequence[Change]) -> list[Change]:
    """Return the changes that a release with version 1 of the digest would also have planned.

    Such a release had no separate change to disable a key while its replacement is under way.
    """
    return [change for change in changes if change.reason is not Reason.DISABLING]


def version_1_digest(
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    """Hash a plan as releases with version 1 of the digest did, so their reviews still apply."""
    descriptions = [
        describe_change(change, _describe_record_as_version_1)
        for change in changes_known_to_version_1(changes)
    ]
    tokens = [create.token for create in creates]
    return hash_json(organizationId=organization_id, changes=descriptions, recoveries=tokens)


def _describe_record_as_version_1(record: KeyRecord) -> Json:
    """Describe a key as JSON, exactly as keyctl's first releases did when they hashed a plan.

    Reproducing their hash lets a plan that was reviewed before an upgrade be applied after it. So
    this starts from today's description, and removes what those releases did not write.
    """
    description = describe_record_by_ids(record)
    for field in FIELDS_UNKNOWN_TO_VERSION_1:
        description.pop(field, None)
    if record.settings.enabled:
        description.pop("disabledOutside", None)  # Those releases wrote it only on a disabled key.
    return description


def version_2_digests(
    live: LiveOrganization, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> list[str]:
    """Return the hashes that an older keyctl, with hash format 2, may have given this plan.

    A review records the plan's hash, so these hashes keep a review valid across an upgrade.
    """
    if _has_names_that_differ_only_in_case(live.endpoints):
        # Version 2 ignored the case of names, so its digest cannot show which service or endpoint
        # was reviewed.
        return []

    all_changes = changes_covered_by_review(changes)
    # With `--no-rotate`, the older keyctl did not delete replaced keys that were past their end
    # date. The reviewed plan may have used that flag, so also hash the plan without those deletes.
    no_rotate_changes = [change for change in all_changes if not _deletes_overdue_key(change)]
    return [
        _hash_as_version_2(live.organization_id, all_changes, creates),
        _hash_as_version_2(live.organization_id, no_rotate_changes, creates),
    ]


def _deletes_overdue_key(change: Change) -> bool:
    """Return whether a change deletes a replaced key that an earlier run should have ended."""
    return isinstance(change, DeleteOld) and change.origin is Origin.EARLIER_RUN


def _hash_as_version_2(
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    """Hash these changes and interrupted creates in the format of version 2 of the digest."""
    return hash_json(
        version=2,
        organizationId=organization_id,
        changes=[describe_change(change, _describe_record_as_version_2) for change in changes],
        recoveries=[create.token for create in creates],
    )


def _describe_record_as_version_2(record: KeyRecord) -> Json:
    """Describe a key as JSON, exactly as an older keyctl did for version 2 of a plan's hash.

    That is today's description, with the names of services and Query API endpoints in lower case.
    """
    description = describe_record_by_names(record)
    # `bindings` are the endpoints that the key may call. With `queryEndpoints: ignore` in the
    # manifest, there are no names to convert.
    if record.bindings and not record.bindings.ignored:
        description["queryEndpoints"] = sorted(
            [service.casefold(), endpoint.casefold()]
            for service, endpoint in description["queryEndpoints"]
        )
    return description


def _has_names_that_differ_only_in_case(endpoints: LiveEndpoints) -> bool:
    """Return whether case alone tells apart two services, or two endpoints of one service."""
    if _has_case_clash(endpoints.service_names.values()):
        return True

    endpoint_names_by_service = defaultdict(list)
    for endpoint in endpoints.all:
        endpoint_names_by_service[endpoint.service_id].append(endpoint.name)
    return any(_has_case_clash(names) for names in endpoint_names_by_service.values())


def _has_case_clash(names: Iterable[str]) -> bool:
    """Return whether two different names become equal when case is ignored."""
    distinct_names = set(names)
    caseless_names = {name.casefold() for name in distinct_names}
    return len(caseless_names) < len(distinct_names)
