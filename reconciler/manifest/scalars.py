"""Reads each kind of manifest value from its text, into the one spelling that the schema takes.

A reader raises ValueError with a sentence that follows the quoted value.
"""

import base64
import ipaddress
import re
from collections.abc import Callable
from functools import lru_cache
from pkgutil import resolve_name

from reconciler.core import clock
from reconciler.model.addresses import UNSPECIFIED, format_network
from reconciler.model.destination import HANDLE_PLACEHOLDER
from reconciler.model.references import is_uuid

_HANDLE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")
_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)
_TIME = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)"
    r"(?:(?:T| +)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) *(?:Z|UTC|GMT|([+-])(\d\d?):?(\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)


def is_handle(text: str) -> bool:
    return bool(_HANDLE.fullmatch(text)) and not _DEVICE.fullmatch(text)


def handle(text: str) -> str:
    if not is_handle(text):
        raise ValueError(
            "cannot be a handle, which is also a file name and never a path. Use up to 100 "
            "letters, digits, `_`, `-` and `.`, and put any other text in `name`."
        )
    return text


def _version(text: str) -> int:
    if text not in ("1", "1.0"):
        raise ValueError("is not a manifest version that this keyctl reads. It reads version 1.")
    return 1


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError("is neither true nor false.")
    return text.lower() in ("true", "yes", "on")


def _uuid(text: str) -> str:
    if not is_uuid(text):
        raise ValueError("is not a UUID.")
    return text.lower()


def _import_id(text: str) -> str:
    if not is_uuid(text):
        raise ValueError(
            "is not a key's resource ID, which is a UUID. A key has two IDs: the Key ID that the "
            "console shows is the user name of its credential, and cannot be used here. "
            "`keyctl import` prints each live key with its `importId`."
        )
    return text.lower()


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,6}", text):
        raise ValueError("is not a whole number such as 3.")
    return int(text)


def _timestamp(text: str) -> str | None:
    if text.lower() in ("", "never"):
        return None
    if not (found := _TIME.fullmatch(text)):
        if re.fullmatch(r"\d+ *[smhdw]", text, re.IGNORECASE):
            raise ValueError("is a duration, not a date. For a lifetime, use `expireAfter`.")
        ambiguous = re.fullmatch(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}( .*)?", text)
        cause = "puts the year last, an ambiguous form" if ambiguous else "is not a date"
        raise ValueError(f"{cause}. Write YYYY-MM-DD, or YYYY-MM-DDTHH:MM:SSZ.")
    year, month, day, hour, rest, sign, hours, minutes = found.groups("")
    offset = f"{sign}{hours:0>2}:{minutes:0>2}" if sign else ""
    try:
        moment = clock.parse_time(f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest}{offset}")
    except ValueError as error:
        raise ValueError(f"is not a real date: {error}.") from None
    return clock.format_time(moment)


def _duration(text: str) -> str:
    try:
        return clock.format_duration(clock.parse_duration(text))
    except ValueError as error:
        raise ValueError(f"is not a duration: {error}.") from None


@lru_cache(maxsize=4096)
def _source(text: str) -> str:
    if text.lower() in ("anywhere", "everywhere", "any", "all", "*"):
        raise ValueError("is not an address. To allow every address, write 0.0.0.0/0.")
    try:
        # Python would also take a zone, and a host mask where a prefix length is due.
        if not re.fullmatch(r"[0-9A-Fa-f.:]+(/[0-9]{1,3})?", text):
            raise ValueError
        interface = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError("is not an IP address or a CIDR range such as 203.0.113.0/24.") from None
    if interface.ip != interface.network.network_address:
        raise ValueError(
            f"has host bits set. Write {interface.network} for the whole range, or "
            f"{interface.ip}/{interface.max_prefixlen} for the one address."
        )
    return format_network(interface.network)


def _sha256(text: str) -> str:
    if re.fullmatch(r"[0-9A-Fa-f]{64}", text):
        raise ValueError("is a hex digest, but the API takes base64. `keyctl hash` prints it.")
    if not re.fullmatch(r"[A-Za-z0-9+/]{43}=", text):
        raise ValueError("is not the base64 of a SHA-256 digest. `keyctl hash` prints it.")
    return base64.b64encode(base64.b64decode(text)).decode()


def _query_endpoints(text: str) -> str:
    if text.lower() != "ignore":
        raise ValueError("is neither `ignore` nor a list such as [{service: analytics}].")
    return "ignore"


def _suffix(text: str) -> str:
    if len(text) != 4:
        raise ValueError("must be the last four characters of the key ID, not hashed.")
    return text


def backend(text: str) -> str:
    if text.startswith("git:"):
        if not _HANDLE.fullmatch(text[4:]) or re.search(r"\.\.|\.$|\.lock$", text):
            raise ValueError(
                "cannot name a branch. Write git:NAME, with letters, digits, `_` or `-`."
            )
    elif not re.fullmatch(r"s3://[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]/[!-~]*[^/\s]", text, re.ASCII):
        raise ValueError("is not a backend. Write git:NAME or s3://BUCKET/OBJECT, or leave it out.")
    return text


def _vault_path(text: str) -> str:
    path = text.strip("/")
    if (
        not path.isprintable()
        or re.search(r"[?#%\\]", path)
        or {"", ".", ".."} & {*path.split("/")}
    ):
        raise ValueError("must be a plain Vault path such as clickhouse/etl.")
    return path


def _aws_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9/_+=.@-]{1,512}", text.replace(HANDLE_PLACEHOLDER, "x")):
        raise ValueError("must be a secret's name, not its ARN: letters, digits and /_+=.@- only.")
    return text


def _matching(pattern: str, what: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"is not {what}.")
        return text

    return read


def _of_destination(reader: str) -> Callable[[str], object]:
    return lambda text: resolve_name(f"reconciler.destinations.{reader}")(text)


# By the name of the schema's definition.
READERS: dict[str, Callable[[str], object]] = {
    "version": _version,
    "flag": _flag,
    "state": str.lower,
    "roleModel": str.lower,
    "handle": handle,
    "uuid": _uuid,
    "importId": _import_id,
    "count": _count,
    "timestamp": _timestamp,
    "duration": _duration,
    "lifetime": _duration,
    "source": _source,
    "access": _source,
    "sha256": _sha256,
    "suffix": _suffix,
    "backend": backend,
    "recipient": _of_destination("age:read_recipient"),
    "agePath": _of_destination("age:read_age_path"),
    "sopsPath": _of_destination("sops_settings:read_sops_path"),
    "vaultPath": _vault_path,
    "queryEndpoints": _query_endpoints,
    "awsName": _aws_name,
    "awsRegion": _matching("[a-z]{2,4}(-[a-z]+){1,2}-[0-9]", "an AWS region such as eu-west-1"),
    "awsAccount": _matching("[0-9]{12}", "the 12 digits of an AWS account"),
}
# A private key or a secret gets pasted into these by mistake, so errors do not repeat them.
NEVER_ECHOED = frozenset(("sha256", "suffix", "recipient", "importId"))


def doubt(kind: str, field: object, text: str) -> str | None:
    """A warning for a value that is valid, and probably not what was meant."""
    if kind in ("duration", "lifetime") and field != ("overlap",):
        return clock.months_hint(text)
    if kind in ("agePath", "sopsPath", "vaultPath") and "{" in text.replace(HANDLE_PLACEHOLDER, ""):
        return f"only {HANDLE_PLACEHOLDER} is filled in. Any other braces are part of the path."
    if kind in ("source", "access") and (address := text.partition("/")[0]) in UNSPECIFIED:
        advice = f"write {address}/0. As it stands it may admit nobody, and counts as open."
        return (
            None
            if text.endswith("/0") or _source(text) != address
            else f"to allow every address, {advice}"
        )
    return None
