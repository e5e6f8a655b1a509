"""IP access lists, judged as sets of addresses."""

import ipaddress
from collections.abc import Iterable
from typing import NamedTuple

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
# People write these for "anywhere", and nobody has confirmed what the API makes of them.
UNSPECIFIED = ("0.0.0.0", "::")


class AccessEntry(NamedTuple):
    """One entry of an access list. A single address is spelled without its prefix length."""

    source: str
    description: str = ""


def format_network(network: Network) -> str:
    return str(network.network_address if network.num_addresses == 1 else network)


def _spans(entries: Iterable[AccessEntry]) -> list[tuple[int, int, int]]:
    """(IP version, first, last) for each unbroken run of addresses."""
    ranges = []
    for entry in entries:
        try:
            network = ipaddress.ip_network(entry.source)
        except ValueError:
            continue  # The server holds something that is no address; it admits nobody we know of.
        first = int(network.network_address)
        ranges.append((network.version, first, first + network.num_addresses - 1))
    spans: list[tuple[int, int, int]] = []
    for version, first, last in sorted(ranges):
        if spans and spans[-1][0] == version and first <= spans[-1][2] + 1:
            spans[-1] = (version, spans[-1][1], max(last, spans[-1][2]))
        else:
            spans.append((version, first, last))
    return spans


def sources_outside(entries: Iterable[AccessEntry], allowed: Iterable[AccessEntry]) -> list[str]:
    """The sources in `entries` that admit an address which `allowed` does not."""
    spans = _spans(allowed)
    return sorted(
        {
            entry.source
            for entry in entries
            for version, first, last in _spans([entry])
            if not any(version == v and low <= first and last <= high for v, low, high in spans)
        }
    )


def allows_any_address(entries: Iterable[AccessEntry]) -> bool:
    """Whether every IPv4 address, or every public IPv6 address, is or may be admitted."""
    entries = list(entries)
    if any(entry.source in UNSPECIFIED for entry in entries):
        return True
    return len(sources_outside([AccessEntry("0.0.0.0/0"), AccessEntry("2000::/3")], entries)) < 2


def intersection(
    first: frozenset[AccessEntry], second: frozenset[AccessEntry]
) -> frozenset[AccessEntry]:
    """The addresses that both lists admit. Two CIDR ranges are nested or else disjoint."""
    outside = {*sources_outside(first, second)}
    kept = {entry for entry in first if entry.source not in outside}
    missing = {*sources_outside(second, kept)} - {*sources_outside(second, first)}
    return frozenset(kept | {entry for entry in second if entry.source in missing})
