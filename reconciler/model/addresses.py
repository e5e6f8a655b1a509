"""IP access lists, compared by the addresses that they admit."""

import ipaddress
from collections.abc import Iterable
from typing import NamedTuple

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
# People write these for "anywhere", and nobody has confirmed what the API makes of them.
UNSPECIFIED = ("0.0.0.0", "::")
# Goes with any advice to narrow an access list, which could otherwise lock a pipeline out.
HOSTED_RUNNER_ADVICE = (
    "Hosted CI runners have no fixed address, so a key that they use needs `ipAccessList: "
    "[0.0.0.0/0]`."
)


class AccessEntry(NamedTuple):
    """One entry of an access list. A single address is spelled without its prefix length."""

    source: str
    description: str = ""


_ALL_IPV4 = AccessEntry("0.0.0.0/0")
_ALL_PUBLIC_IPV6 = AccessEntry("2000::/3")


class _AddressRange(NamedTuple):
    """An unbroken run of IP addresses, as numbers. Both ends are included."""

    ip_version: int
    first: int
    last: int

    def contains(self, other: "_AddressRange") -> bool:
        if self.ip_version != other.ip_version:
            return False
        return self.first <= other.first and other.last <= self.last

    def reaches(self, later: "_AddressRange") -> bool:
        """Return whether this range overlaps or adjoins a range that starts no earlier."""
        return self.ip_version == later.ip_version and later.first <= self.last + 1


def format_network(network: Network) -> str:
    """Write a network in CIDR notation, or a single address without its prefix length."""
    if network.num_addresses == 1:
        return str(network.network_address)
    return str(network)


def _parse_range(source: str) -> _AddressRange | None:
    """Convert an IP address or a CIDR block, such as "10.0.0.0/8", to a range of integers.

    Return None for any other text, which a key's IP access list on the server may contain.
    """
    try:
        network = ipaddress.ip_network(source)
    except ValueError:
        return None

    first = int(network.network_address)
    return _AddressRange(network.version, first, last=first + network.num_addresses - 1)


def _merged_ranges(entries: Iterable[AccessEntry]) -> list[_AddressRange]:
    """Convert an IP access list to sorted address ranges, joining any that overlap or adjoin."""
    parsed_ranges = [_parse_range(entry.source) for entry in entries]
    valid_ranges = [address_range for address_range in parsed_ranges if address_range is not None]

    merged: list[_AddressRange] = []
    for address_range in sorted(valid_ranges):
        touches_previous = bool(merged) and merged[-1].reaches(address_range)
        if touches_previous:
            previous = merged[-1]
            merged[-1] = previous._replace(last=max(previous.last, address_range.last))
        else:
            merged.append(address_range)
    return merged


def sources_outside(entries: Iterable[AccessEntry], allowed: Iterable[AccessEntry]) -> list[str]:
    """Return the IP addresses and CIDR blocks in `entries` that `allowed` does not fully cover."""
    allowed_ranges = _merged_ranges(allowed)

    sources = set()
    for entry in entries:
        entry_range = _parse_range(entry.source)
        if entry_range is None:
            continue  # The entry's text is not a valid address or block.
        if not any(allowed_range.contains(entry_range) for allowed_range in allowed_ranges):
            sources.add(entry.source)
    return sorted(sources)


def allows_any_address(entries: Iterable[AccessEntry]) -> bool:
    """Return whether an access list may admit every IPv4 address, or every public IPv6 address."""
    entries = list(entries)

    # People write a bare `0.0.0.0` or `::` for "anywhere". Nobody has confirmed what the API makes
    # of those, so to be safe they count as open.
    if any(entry.source in UNSPECIFIED for entry in entries):
        return True
    return _admits_all_of(entries, _ALL_IPV4) or _admits_all_of(entries, _ALL_PUBLIC_IPV6)


def _admits_all_of(entries: Iterable[AccessEntry], network: AccessEntry) -> bool:
    """Return whether an access list admits every address of a network."""
    return not sources_outside([network], allowed=entries)


def intersection(
    first: frozenset[AccessEntry], second: frozenset[AccessEntry]
) -> frozenset[AccessEntry]:
    """Return an IP access list that allows only the addresses which both lists allow.

    Two CIDR blocks are either nested or disjoint, so whole entries are kept or dropped.
    """
    kept_from_first = _entries_within(first, allowed=second)
    candidates_from_second = _entries_within(second, allowed=first)

    # Avoid redundant entries: drop a candidate if `kept_from_first` covers all of its addresses.
    uncovered_blocks = set(sources_outside(candidates_from_second, allowed=kept_from_first))
    kept_from_second = {
        entry for entry in candidates_from_second if entry.source in uncovered_blocks
    }
    return frozenset(kept_from_first | kept_from_second)


def _entries_within(
    entries: frozenset[AccessEntry], allowed: frozenset[AccessEntry]
) -> set[AccessEntry]:
    """Return the entries that admit only addresses which `allowed` admits too."""
    outside = set(sources_outside(entries, allowed))
    return {entry for entry in entries if entry.source not in outside}
