"""How a message names a key that a person may have to find in the ClickHouse Cloud console.

The console lists keys by their names and the ends of their Key IDs. Names need not be unique: an
old key has the same name as its successor. keyctl's commands and `importId` take the resource UUID.
"""

from reconciler.core.text import quote
from reconciler.model.keys import LiveKey, LiveOrganization


def label_key(key: LiveKey, *, with_uuid: bool = True) -> str:
    """Name a key by its name, the end of its Key ID and its UUID, in text that is safe to print.

    An example is `"etl" (Key ID ending "x7Qp", UUID 0b5f...)`. The API may omit the Key ID's end.
    A caller that shows the UUID already can leave it out.
    """
    identifiers = []
    if key.suffix:
        identifiers.append(f"Key ID ending {quote(key.suffix)}")
    if with_uuid:
        identifiers.append(f"UUID {key.id}")

    name = quote(key.settings.name)
    if not identifiers:
        return name
    return f"{name} ({', '.join(identifiers)})"


def label_key_by_id(key_id: str, live: LiveOrganization) -> str:
    """Name the key with this UUID as `label_key` does, or by the UUID alone if the key is gone."""
    key = live.keys.get(key_id)
    if key is None:
        return key_id
    return label_key(key)
