"""Has each kind of destination check its own settings, and says where a bad setting is written."""

from collections.abc import Iterator

from reconciler import destinations
from reconciler.core.errors import Diagnostic
from reconciler.core.text import quote
from reconciler.manifest.declared import DeclaredKey
from reconciler.manifest.document import FieldPath, format_path
from reconciler.model.destination import HANDLE_PLACEHOLDER, SettingReader


def find_reader(path: FieldPath) -> SettingReader | None:
    """Return the function that checks a manifest's field, if the field is a destination's setting.

    An example of such a path is ("keys", "etl", "secret", 0, "vault", "path").
    """
    field_names = [step for step in path if isinstance(step, str)]  # List indexes do not matter.
    match field_names:
        case ["keys", _, "secret", kind, setting] | ["defaults", "secret", kind, setting]:
            return destinations.find_setting_reader(kind, setting)
    return None


def find_names_spoiled_by_handle(key: DeclaredKey) -> Iterator[Diagnostic]:
    """Yield an error for each setting under `secret:` that is invalid with `{handle}` filled in.

    A handle is a key's name in the manifest. For example, `name: app-{handle}` is invalid if the
    handle has a character that the secret store does not allow.
    """
    knows_only_hash_of_secret = bool(key.fields.get("hashData"))
    if knows_only_hash_of_secret:
        return  # keyctl has no secret to store, so the settings are never used.

    for path, text in _texts_within(key.fields.get("secret"), key.path_of("secret")):
        read_setting = find_reader(path)
        if read_setting is None or HANDLE_PLACEHOLDER not in text:
            continue

        filled_text = text.replace(HANDLE_PLACEHOLDER, key.handle)
        try:
            read_setting(filled_text)
        except ValueError as error:
            message = (
                f"{format_path(path)}: with the handle {key.handle} filled in, "
                f"{quote(filled_text, limit=60)} {error}"
            )
            yield Diagnostic(message, key.document.location_of(path))


def _texts_within(value: object, path: FieldPath) -> Iterator[tuple[FieldPath, str]]:
    """Yield every text that is nested in a manifest's field, together with the path to it."""
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _texts_within(item, (*path, index))
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _texts_within(item, (*path, name))
