"""Manifest YAML, for `import` and `hash`. Text from the API is always in double quotes."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping

from reconciler.core.clock import format_time
from reconciler.core.text import quote, quote_all
from reconciler.manifest.scalars import is_handle
from reconciler.model.bindings import LiveEndpoints, QueryEndpoint, sort_endpoints
from reconciler.model.keys import HashData, LiveKey, LiveOrganization, Settings
from reconciler.planning.bindings import matching_ids
from reconciler.planning.roles import RoleResolver

_LONGEST_DERIVED_HANDLE = 48
# Other YAML readers would take these for numbers, dates or flags.
_NOT_TEXT_IN_YAML = re.compile(r"\d.*|y|n|yes|no|on|off|true|false|null")


def render_import_manifest(
    live: LiveOrganization,
    keys: Iterable[LiveKey],
    taken: Iterable[str],
    scope: Iterable[str] | None,
    sandbox: bool,
    backend: str | None = None,
    stands_alone: bool = False,
) -> str:
    """Write a manifest that imports the given live keys.

    `taken` holds the names that new entries must not use. With `stands_alone` the result is a new
    project's whole manifest. Without it, the user will paste the keys into an existing manifest.
    """
    lines = ["version: 1"]
    if sandbox:
        lines.append("# From the sandbox.")
    else:
        lines.append(f"organizationId: {quote(str(live.organization_id))}")
    if scope is not None:
        lines.append(f"scope: [{quote_all(scope)}]")
    if backend:
        lines.append(f"backend: {quote(backend)}")
    if stands_alone:
        # A replaced key that is still in use may work this long, so its users are not locked out.
        lines += ["defaults:", "  maxOverlap: 14d"]

    key_lines = _key_blocks(keys, live, taken_handles=taken, will_be_pasted=not stands_alone)
    lines.append("keys:" if key_lines else "keys: {}")
    lines += _indented(key_lines)
    return "\n".join(lines)


def _key_blocks(
    keys: Iterable[LiveKey],
    live: LiveOrganization,
    *,
    taken_handles: Iterable[str],
    will_be_pasted: bool,
) -> list[str]:
    """Write the manifest block of each key to import, under a handle derived from its name.

    `will_be_pasted` means that the user will copy the blocks into an existing manifest.
    """
    role_resolver = RoleResolver(live)
    used_handles = {handle.lower() for handle in taken_handles}
    lines = []
    for key in keys:
        handle = _first_free_handle(_derive_handle(key.settings.name), used_handles)
        used_handles.add(handle)

        # Point out the key that keyctl itself authenticates with. If the API does not say which key
        # that is, there can be several candidates.
        if key.id in live.running_key_ids:
            lines += _running_key_comment(is_certain=len(live.running_key_ids) == 1)
        lines.append(f"{handle}:")
        lines += _indented(_settings_lines(key, role_resolver, will_be_pasted))
        lines += _indented(_query_endpoint_lines(key, live.endpoints))
    return lines


def _derive_handle(key_name: str) -> str:
    """Turn a key's name into a valid handle, in lower-case ASCII with hyphens between words."""
    without_accents = unicodedata.normalize("NFKD", key_name).encode("ascii", "ignore").decode()
    hyphenated = re.sub("[^a-z0-9_]+", "-", without_accents.lower())
    handle = hyphenated[:_LONGEST_DERIVED_HANDLE].strip("-") or "key"
    if not is_handle(handle) or _NOT_TEXT_IN_YAML.fullmatch(handle):
        return f"key-{handle}"
    return handle


def _first_free_handle(wanted_handle: str, used_handles: Collection[str]) -> str:
    """Return the wanted handle, with -2, -3 and so on appended if it is in use."""
    handle = wanted_handle
    number = 1
    while handle in used_handles:
        number += 1
        handle = f"{wanted_handle}-{number}"
    return handle


def _running_key_comment(*, is_certain: bool) -> list[str]:
    verb = "is" if is_certain else "may be"
    return [
        f"# This {verb} the key that keyctl is running with. keyctl can rotate this key",
        "# if it has an overlap, but never deletes or disables the key that it runs with.",
    ]


def _settings_lines(
    key: LiveKey, role_resolver: RoleResolver, will_be_pasted: bool
) -> Iterator[str]:
    """Yield the manifest lines that declare a live key with its current settings.

    A block that will be pasted into another manifest also spells out the settings that have their
    usual values. Otherwise the `defaults` of that manifest would change the key.
    """
    settings = key.settings
    roles = sorted(role_resolver.spelling(role) for role in settings.roles)
    yield f"importId: {quote(key.id)}"
    yield f"name: {quote(settings.name)}"
    yield f"roles: [{quote_all(roles)}]"

    if not settings.enabled:
        yield "state: disabled"
    elif will_be_pasted:
        yield "state: enabled"

    if settings.expire_at:
        yield f"expireAt: {quote(format_time(settings.expire_at))}"
    elif will_be_pasted:
        yield "expireAt: never"

    if will_be_pasted:
        yield "rotation: null"
    yield from _access_list_lines(settings)


def _access_list_lines(settings: Settings) -> Iterator[str]:
    """Yield the `ipAccessList` of a manifest block. An entry with no description is a string."""
    if not settings.access_list:
        yield "ipAccessList: []"
        return

    yield "ipAccessList:"
    for source, description in sorted(settings.access_list):
        if description:
            yield f"  - {{source: {quote(source)}, description: {quote(description)}}}"
        else:
            yield f"  - {quote(source)}"


def _query_endpoint_lines(key: LiveKey, live_endpoints: LiveEndpoints) -> Iterator[str]:
    """Yield the `queryEndpoints` of a manifest block, if the key is bound to any endpoint."""
    bound_endpoints = sort_endpoints(live_endpoints.bound_to(key.id))
    if not bound_endpoints:
        return

    yield "queryEndpoints:"
    for endpoint in bound_endpoints:
        yield f"  - {_format_endpoint(endpoint, live_endpoints)}"


def _format_endpoint(endpoint: QueryEndpoint, live_endpoints: LiveEndpoints) -> str:
    """Write a Query API endpoint as a manifest refers to it: `{service: ..., endpoint: ...}`."""
    service = _name_or_id(endpoint.service_id, live_endpoints.service_names)
    if not endpoint.id:  # The endpoint for a whole service has no ID or name of its own.
        return f"{{service: {quote(service)}}}"

    # Use the endpoint's name only if that tells it apart from the service's other endpoints.
    names_in_service = {}
    for sibling in live_endpoints.all:
        if sibling.id and sibling.service_id == endpoint.service_id:
            names_in_service[sibling.id] = sibling.name
    name = _name_or_id(endpoint.id, names_in_service)
    return f"{{service: {quote(service)}, endpoint: {quote(name)}}}"


def _name_or_id(object_id: str, names_by_id: Mapping[str, str]) -> str:
    """Return the name of a service or an endpoint if that identifies it, and otherwise its ID."""
    name = names_by_id[object_id]
    if name and matching_ids(name, names_by_id) == [object_id]:
        return name
    return object_id


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def hash_block(hashes: HashData) -> str:
    """Write the `hashData` block that a key's owner pastes into the manifest."""
    lines = [f"{name}: {quote(value)}" for name, value in hashes.to_json().items()]
    return "\n".join(["hashData:", *_indented(lines)])
