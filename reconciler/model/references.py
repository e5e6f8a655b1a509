"""How a manifest names a role, a service or an endpoint: by its name, or by its UUID."""

import re

# Begins the placeholder ID of something that is known by its name alone. A plan can hold such an
# ID, but an apply cannot.
UNRESOLVED_PREFIX = "name:"
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def is_uuid(text: str) -> bool:
    return bool(_UUID.fullmatch(text.lower()))


def id_or_placeholder(written: str) -> str:
    """Return the ID that a manifest wrote as a UUID, or a placeholder ID if it wrote a name."""
    if is_uuid(written):
        return written.lower()
    return UNRESOLVED_PREFIX + written
