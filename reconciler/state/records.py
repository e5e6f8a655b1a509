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
    data = _encode_history(record)
    if record.schedule is not None:
        # Null says that the key declares no `rotation`, whereas a missing field says that this is
        # unknown. The manifest fields replace the null if the key does declare one.
        data["rotation"] = None

    data.update(record.settings.to_json())
    data.update(record.manifest_fields())
    if record.bindings is not None:
        # The manifest fields give only the endpoints' names, and the state also needs their IDs.
        data["queryEndpoints"] = _encode_bindings(record.bindings)
    return data


def _encode_history(record: KeyRecord) -> Json:
    """Encode the facts about a key that no manifest declares, leaving out the empty ones."""
    data: Json = {}
    if record.id:
        data["id"] = record.id
    if record.created_at:
        data["createdAt"] = format_time(record.created_at)
    if record.cut_off is CutOff.DISABLED:
        data["disabledOutside"] = True

    delivery = _encode_receipt(record.receipt) if record.receipt else {}
    if delivery:
        data["delivery"] = delivery
    if record.was_bound_to:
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
    """Read how the key was cut off. Disabling is stored in a field of its own."""
    if data.get("disabledOutside"):
        return CutOff.DISABLED
    if data.get("cutOff"):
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
    """Read what is known of a key's delivery. Pairs are sorted, so that receipts compare equal."""
    locations = []
    for label, location in data.get("places", {}).items():
        locations.append((label, tuple(sorted(location.items()))))

    return Receipt(
        fingerprints=tuple(data.get("fingerprints", ())),
        write_markers=tuple(sorted(data.get("written", {}).items())),
        missing_destination_ids=frozenset(data.get("missing", ())),
        imported=data.get("imported", False),
        locations=tuple(sorted(locations)),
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
