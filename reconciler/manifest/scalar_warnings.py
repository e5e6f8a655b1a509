"""Warns about manifest values that are valid, but probably not what the author meant."""

from reconciler.core import clock
from reconciler.manifest import scalars
from reconciler.manifest.document import FieldPath
from reconciler.model.addresses import UNSPECIFIED
from reconciler.model.destination import HANDLE_PLACEHOLDER


def warn_about_scalar(kind: str, text: str, path: FieldPath) -> str | None:
    """Return a warning if a valid manifest value is probably a mistake, or else None.

    `kind` is the name of the value's definition in the manifest's JSON Schema.
    """
    if kind in ("duration", "lifetime"):
        return _warn_about_minutes(text, field_name=path[-1])
    if kind in ("source", "access"):
        return _warn_about_all_zero_address(text)
    return None


def _warn_about_minutes(duration: str, field_name: str | int) -> str | None:
    """Return a warning if a duration such as `6m`, which is minutes, may be meant as months."""
    if field_name == "overlap":
        return None  # An old key and its replacement may well overlap for only a few minutes.
    return clock.months_hint(duration)


def warn_about_unknown_placeholder(secret_path: str) -> str | None:
    """Return a warning if a path has braces other than `{handle}`, the only placeholder."""
    rest_of_path = secret_path.replace(HANDLE_PLACEHOLDER, "")
    if "{" not in rest_of_path:
        return None
    return (
        f"keyctl fills in only {HANDLE_PLACEHOLDER}. Any other braces stay in the path as they are."
    )


def _warn_about_all_zero_address(ip_range: str) -> str | None:
    """Return a warning for `0.0.0.0` or `::` as a single address, where `/0` was probably meant.

    It is not known whether the API takes such an entry to admit everyone or nobody. To be safe,
    keyctl's own checks treat a key with that entry as open to every address.
    """
    address, _, _ = ip_range.partition("/")
    is_all_zeros = address in UNSPECIFIED
    if not is_all_zeros:
        return None

    # Normalizing drops the prefix of a single address: `0.0.0.0/32` becomes `0.0.0.0`.
    normalized_range = scalars.read_ip_range(ip_range)
    is_single_address = normalized_range == address
    if not is_single_address:
        return None

    return (
        f"to allow every address, write {address}/0. Without the /0, this entry may admit nobody, "
        "but keyctl's checks still treat the key as open to every address."
    )
