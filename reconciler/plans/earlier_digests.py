"""The digests that earlier releases gave a plan, so that their reviews still apply.

These are fixed for good. `tests/compatibility/` checks them against the releases themselves.
"""

from collections.abc import Sequence

from reconciler.model.bindings import LiveEndpoints
from reconciler.model.changes import Change, DeleteOld, Origin, Reason
from reconciler.model.keys import Json, LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.plans.digest import (
    describe_change,
    describe_record_by_ids,
    describe_record_by_names,
    hash_json,
    primary_changes,
)

# Today's plans have these fields even for a manifest and a state that version 1 could read.
FIELDS_UNKNOWN_TO_VERSION_1 = ("rotation", "cutOff")


def changes_known_to_version_1(changes: Sequence[Change]) -> list[Change]:
    """Leave out the separate change that disables a key while its replacement is under way."""
    return [change for change in changes if change.reason is not Reason.DISABLING]


def version_1_digest(
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    descriptions = [
        describe_change(change, _describe_record_as_version_1)
        for change in changes_known_to_version_1(changes)
    ]
    tokens = [create.token for create in creates]
    return hash_json(organizationId=organization_id, changes=descriptions, recoveries=tokens)


def _describe_record_as_version_1(record: KeyRecord) -> Json:
    description = describe_record_by_ids(record)
    for field in FIELDS_UNKNOWN_TO_VERSION_1:
        description.pop(field, None)
    if record.settings.enabled:
        description.pop("disabledOutside", None)
    return description


def version_2_digests(
    live: LiveOrganization, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> list[str]:
    """Return each digest that version 2 may have given this plan.

    There are two, because with `--no-rotate` version 2 did not delete an overdue old key.
    """
    if _has_names_that_differ_only_in_case(live.endpoints):
        # Version 2 ignored case, so its digest does not say which of the two was reviewed.
        return []

    all_changes = primary_changes(changes)
    without_overdue = [change for change in all_changes if not _deletes_overdue_key(change)]
    return [
        _hash_as_version_2(live.organization_id, all_changes, creates),
        _hash_as_version_2(live.organization_id, without_overdue, creates),
    ]


def _deletes_overdue_key(change: Change) -> bool:
    return isinstance(change, DeleteOld) and change.origin is Origin.EARLIER_RUN


def _hash_as_version_2(
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    return hash_json(
        version=2,
        organizationId=organization_id,
        changes=[describe_change(change, _describe_record_as_version_2) for change in changes],
        recoveries=[create.token for create in creates],
    )


def _describe_record_as_version_2(record: KeyRecord) -> Json:
    """Describe a key as today, but with the names of its services and endpoints in lower case."""
    description = describe_record_by_names(record)
    if record.bindings and not record.bindings.ignored:
        description["queryEndpoints"] = sorted(
            [service.casefold(), endpoint.casefold()]
            for service, endpoint in description["queryEndpoints"]
        )
    return description


def _has_names_that_differ_only_in_case(endpoints: LiveEndpoints) -> bool:
    """Return whether case alone tells apart two services, or two endpoints of one service."""
    names = {("", service_name) for service_name in endpoints.service_names.values()}
    names |= {(endpoint.service_id, endpoint.name) for endpoint in endpoints.all}
    lower_case_names = {(service_id, name.casefold()) for service_id, name in names}
    return len(lower_case_names) < len(names)
