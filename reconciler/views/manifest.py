"""Manifest YAML, for `import` and `hash`. Foreign text is always double-quoted."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping

from reconciler.core.clock import format_time
from reconciler.core.text import quote, quote_all
from reconciler.manifest.scalars import is_handle
from reconciler.model.bindings import LiveEndpoints, sort_endpoints
from reconciler.model.keys import HashData, LiveKey, LiveOrganization
from reconciler.planning.bindings import matching_ids
from reconciler.planning.roles import RoleResolver


def _handle(name: str, taken: set[str]) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = re.sub("[^a-z0-9_]+", "-", plain)[:48].strip("-") or "key"
    # Other YAML readers would take these for numbers, dates or flags.
    if not is_handle(stem) or re.fullmatch(r"\d.*|y|n|yes|no|on|off|true|false|null", stem):
        stem = f"key-{stem}"
    handle, number = stem, 1
    while handle in taken:
        number += 1
        handle = f"{stem}-{number}"
    taken.add(handle)
    return handle


def _block(key: LiveKey, book: RoleResolver, stands_alone: bool) -> Iterator[str]:
    settings = key.settings
    yield f"importId: {quote(key.id)}"
    yield f"name: {quote(settings.name)}"
    yield f"roles: [{quote_all(sorted(map(book.spelling, settings.roles)))}]"
    usual = ("state: enabled", "expireAt: never", "rotation: null")
    expiry = quote(format_time(settings.expire_at)) if settings.expire_at else "never"
    lines = (
        f"state: {'enabled' if settings.enabled else 'disabled'}",
        f"expireAt: {expiry}",
        usual[2],
    )
    # A block that is pasted into another manifest must not pick up that one's `defaults`.
    yield from (line for line in lines if not (stands_alone and line in usual))
    yield "ipAccessList:" if settings.access_list else "ipAccessList: []"
    for source, description in sorted(settings.access_list):
        described = f"{{source: {quote(source)}, description: {quote(description)}}}"
        yield f"  - {described if description else quote(source)}"


def _endpoints(key: LiveKey, live: LiveEndpoints) -> Iterator[str]:
    def spelling(found: str, names: Mapping[str, str]) -> str:
        is_unique = names[found] and matching_ids(names[found], names) == [found]
        return quote(names[found] if is_unique else found)

    if bound := sort_endpoints(live.bound_to(key.id)):
        yield "queryEndpoints:"
    for each in bound:
        names = {e.id: e.name for e in live.all if e.id and e.service_id == each.service_id}
        endpoint = f", endpoint: {spelling(each.id, names)}" if each.id else ""
        yield f"  - {{service: {spelling(each.service_id, live.service_names)}{endpoint}}}"


def imported(
    live: LiveOrganization,
    keys: Iterable[LiveKey],
    taken: Iterable[str],
    scope: Iterable[str] | None,
    sandbox: bool,
    backend: str | None = None,
    stands_alone: bool = False,
) -> str:
    book, used, lines = RoleResolver(live), {handle.lower() for handle in taken}, []
    for key in keys:
        if key.id in live.running_key_ids:
            verb = "is" if len(live.running_key_ids) == 1 else "may be"
            lines.append(
                f"  # This {verb} the key that keyctl is running with. It can rotate itself,"
            )
            lines.append("  # given an overlap, but never deletes or disables itself.")
        lines.append(f"  {_handle(key.settings.name, used)}:")
        lines += [
            f"    {line}"
            for line in (*_block(key, book, stands_alone), *_endpoints(key, live.endpoints))
        ]
    origin = (
        "# From the sandbox." if sandbox else f"organizationId: {quote(str(live.organization_id))}"
    )
    scoped = [] if scope is None else [f"scope: [{quote_all(scope)}]"]
    scoped += [f"backend: {quote(backend)}"] if backend else []
    scoped += ["defaults:", "  maxOverlap: 14d"] if stands_alone else []
    return "\n".join(["version: 1", origin, *scoped, "keys:" if lines else "keys: {}", *lines])


def hash_block(hashes: HashData) -> str:
    fields = (f"  {name}: {quote(value)}" for name, value in hashes.to_json().items())
    return "\n".join(["hashData:", *fields])
