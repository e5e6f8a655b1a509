"""A key's record as the state document stores it, with each part's encoder beside its decoder.

The parts that other formats share, such as a key's settings, are encoded in `reconciler.model`.
"""

from datetime import timedelta

from reconciler import destinations
from reconciler.core.clock import format_time, parse_duration
from reconciler.model.bindings import Bindings, QueryEndpoint, sort_endpoints
from reconciler.model.credential import Receipt
from reconciler.model.keys import HashSummary, Json, Settings, parse_optional_time
from reconciler.model.record import CutOff, KeyRecord, Schedule


def encode_record(record: KeyRecord) -> Json:
    """Return the JSON object that the state stores for a key."""
    data = _encode_observed_facts(record)

    # A schedule of None means "unknown", and `rotation` is then left out. A key that is known not
    # to rotate has an empty schedule, which is stored as `rotation: null`.
    if record.schedule is not None:
        data["rotation"] = record.schedule.to_json()

    data.update(record.settings.to_json())
    data.update(record.manifest_fields())
    if record.bindings is not None:
        # `manifest_fields` lists the key's Query API endpoints only by name. Overwrite that list,
        # because the state also needs their IDs.
        data["queryEndpoints"] = _encode_bindings(record.bindings)
    return data


def _encode_observed_facts(record: KeyRecord) -> Json:
    """Encode the facts about a key that do not come from the manifest, such as its ID.

    Empty values are left out.
    """
    data: Json = {}
    if record.id:
        data["id"] = record.id
    if record.created_at:
        data["createdAt"] = format_time(record.created_at)

    # `cut_off` says how someone stopped the key by hand. Disabling has a field of its own, for
    # compatibility with earlier state files.
    if record.cut_off is CutOff.DISABLED:
        data["disabledOutside"] = True

    # The receipt records where the key's secret was stored.
    delivery = _encode_receipt(record.receipt) if record.receipt else {}
    if delivery:
        data["delivery"] = delivery
    if record.was_bound_to:  # The key is gone, but these Query API endpoints still list it.
        endpoints = sort_endpoints(record.was_bound_to)
        data["wasBoundTo"] = [endpoint.to_json() for endpoint in endpoints]
    if record.cut_off and record.cut_off is not CutOff.DISABLED:
        data["cutOff"] = record.cut_off
    return data


def decode_record(data: Json) -> KeyRecord:
    """Build a key's record from the JSON object that the state stores for the key."""
    return KeyRecord(
        id=data.get("id", ""),
        settings=Settings.from_json(data),
        created_at=parse_optional_time(data.get("createdAt")),
        prevent_destroy=data.get("preventDestroy", False),
        expire_after=_optional_duration(data, "expireAfter"),
        trigger=data.get("trigger"),
        destinations=destinations.read(data.get("secret", []), ""),
        hash_data_summary=HashSummary(**data["hashData"]) if "hashData" in data else None,
        cut_off=_decode_cut_off(data),
        schedule=_decode_schedule(data["rotation"]) if "rotation" in data else None,
        receipt=_decode_receipt(data["delivery"]) if "delivery" in data else None,
        bindings=_decode_bindings(data["queryEndpoints"]) if "queryEndpoints" in data else None,
        was_bound_to=frozenset(_decode_endpoint(entry) for entry in data.get("wasBoundTo", ())),
        max_overlap=_optional_duration(data, "maxOverlap"),
    )


def _decode_cut_off(data: Json) -> CutOff | None:
    """Read how someone stopped a stored key from working, or return None if nobody did."""
    if data.get("disabledOutside"):  # Someone disabled the key outside keyctl.
        return CutOff.DISABLED
    if data.get("cutOff"):  # Any other way, such as removing all of the key's roles.
        return CutOff(data["cutOff"])
    return None


def _decode_schedule(rotation: Json | None) -> Schedule:
    """Read a stored `rotation`, which is null for a key that declares none."""
    if not rotation:
        return Schedule()
    return Schedule(
        every=_optional_duration(rotation, "every"),
        declared_overlap=_optional_duration(rotation, "overlap"),
    )


def _optional_duration(data: Json, field: str) -> timedelta | None:
    return parse_duration(data[field]) if field in data else None


def _encode_receipt(receipt: Receipt) -> Json:
    """Encode what is known of a key's delivery, leaving out the empty fields."""
    data = {
        "fingerprints": list(receipt.fingerprints),
        "written": dict(receipt.write_markers),
        "missing": sorted(receipt.missing_destination_ids),
        "imported": receipt.imported,
        "unmerged": receipt.pending_merge,
        "places": {label: dict(location) for label, location in receipt.locations},
    }
    return {field: value for field, value in data.items() if value}


def _decode_receipt(data: Json) -> Receipt:
    """Read the state's record of the secret stores (destinations) that a key's secret went to.

    JSON objects become sorted tuples, so that the order of their items does not affect `==`.
    """
    # For each destination, the region, account or namespace that the secret went to.
    locations = []
    for label, location in data.get("places", {}).items():
        locations.append((label, tuple(sorted(location.items()))))

    # For each destination, the version, time or file hash by which keyctl recognizes its write.
    write_markers = data.get("written", {})

    return Receipt(
        fingerprints=tuple(data.get("fingerprints", ())),
        write_markers=tuple(sorted(write_markers.items())),
        missing_destination_ids=frozenset(data.get("missing", ())),
        imported=data.get("imported", False),
        locations=tuple(sorted(locations)),
        # If the secret is in a file that is not on the main branch yet, this names what to merge.
        pending_merge=data.get("unmerged"),
    )


def _encode_bindings(bindings: Bindings) -> Json | str:
    if bindings.ignored:
        return "ignore"
    return {
        "services": sorted(bindings.service_ids),
        "bound": [endpoint.to_json() for endpoint in sort_endpoints(bindings.endpoints)],
    }


def _decode_bindings(data: Json | str) -> Bindings:
    if isinstance(data, str):  # The state's schema allows only the string "ignore".
        return Bindings(ignored=True)
    return Bindings(
        service_ids=frozenset(data["services"]),
        endpoints=frozenset(_decode_endpoint(entry) for entry in data["bound"]),
    )


def _decode_endpoint(data: Json) -> QueryEndpoint:
    """Read what `QueryEndpoint.to_json` wrote. The service-wide endpoint has no ID and no name."""
    return QueryEndpoint(
        service_id=data["serviceId"],
        id=data.get("endpointId", ""),
        service_name=data["service"],
        name=data.get("endpoint", ""),
    )
