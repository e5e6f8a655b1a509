"""Finds keys of one manifest that share something which must be unique."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from reconciler.core.errors import Diagnostic
from reconciler.core.text import sanitize
from reconciler.manifest.document import FieldPath
from reconciler.model.hosted_secret import stated_location, without_location
from reconciler.model.manifest import DesiredKey


class _UniquenessRule(NamedTuple):
    """A value that no two keys may share."""

    value_of: Callable[[DesiredKey], Hashable]  # Returns None for a key that is exempt.
    field_path: FieldPath  # The field of the key that the error points at.
    message: str  # A template that follows the key's handle.


class _FirstMention(NamedTuple):
    """The first key that names a secret, and which location settings that key gives."""

    handle: str
    setting_names: set[str]


def _name_unless_imported(key: DesiredKey) -> str | None:
    """Return a key's name, or None for an imported key, which may share its name with others."""
    if key.import_id:
        return None
    return key.name


def _key_id_hash(key: DesiredKey) -> str | None:
    """Return the `keyIdHash` from a key's `hashData:`, or None if the key has no `hashData:`."""
    if key.hash_data is None:
        return None
    return key.hash_data.key_id_hash


_UNIQUENESS_RULES = (
    # A handle names its secret's file. A file system that ignores case would merge two such files.
    _UniquenessRule(
        value_of=lambda key: key.handle.lower(),
        field_path=(),
        message="differs only in case from {first_key}. Rename one of the two handles.",
    ),
    _UniquenessRule(
        value_of=_name_unless_imported,
        field_path=("name",),
        message="has the same name as {first_key}. Only imported keys may share a name.",
    ),
    _UniquenessRule(
        value_of=lambda key: key.import_id,
        field_path=("importId",),
        message="has the same `importId` as {first_key}. Only one handle can manage a key.",
    ),
    _UniquenessRule(
        value_of=lambda key: key.moved_from,
        field_path=("movedFrom",),
        message="has the same `movedFrom` as {first_key}. A key can move to only one handle.",
    ),
    _UniquenessRule(
        value_of=_key_id_hash,
        field_path=("hashData",),
        message="has the same `keyIdHash` as {first_key}. Each key needs its own credential.",
    ),
)


def find_collisions(keys: Collection[DesiredKey]) -> Iterator[Diagnostic]:
    """Yield an error wherever two keys share a name, an ID or the place that stores a secret."""
    for rule in _UNIQUENESS_RULES:
        yield from _find_duplicates(keys, rule)
    yield from _find_shared_destinations(keys)
    yield from _find_ambiguous_secret_locations(keys)


def _find_duplicates(keys: Iterable[DesiredKey], rule: _UniquenessRule) -> Iterator[Diagnostic]:
    """Yield an error for each key that repeats an earlier key's value, which must be unique."""
    first_key_by_value: dict[Hashable, DesiredKey] = {}
    for key in keys:
        value = rule.value_of(key)
        if value is None:
            continue

        if value in first_key_by_value:
            problem = rule.message.format(first_key=_handle_and_line(first_key_by_value[value]))
            yield Diagnostic(f"{key.handle} {problem}", key.location_of(*rule.field_path))
        else:
            first_key_by_value[value] = key


def _find_shared_destinations(keys: Iterable[DesiredKey]) -> Iterator[Diagnostic]:
    """Yield an error wherever storing one key's secret would overwrite another stored secret.

    A destination is a place for a secret, such as a Vault path. Its slots are the single files or
    fields that it writes, so two destinations collide if they share a slot.
    """
    writers_by_slot: dict[Hashable, DesiredKey] = {}
    for key in keys:
        for destination in key.destinations:
            slots = destination.slots
            earlier_writer = _find_writer(slots, writers_by_slot)
            if earlier_writer is not None:
                yield _overwrite_error(key, earlier_writer)

            # After a collision the earlier key gets all the slots, so later errors name it too.
            owner = key if earlier_writer is None else earlier_writer
            for slot in slots:
                writers_by_slot[slot] = owner


def _find_writer(
    slots: Iterable[Hashable], writers_by_slot: Mapping[Hashable, DesiredKey]
) -> DesiredKey | None:
    """Return a key that already writes its secret to one of these slots in a secret store."""
    for slot in slots:
        if slot in writers_by_slot:
            return writers_by_slot[slot]
    return None


def _overwrite_error(key: DesiredKey, first_writer: DesiredKey) -> Diagnostic:
    """Build the error for a key that stores its secret where `first_writer` already stores one."""
    if first_writer is key:
        message = (
            f"{key.handle}: two of its destinations write to the same place. Remove one of them "
            "from `secret`."
        )
    else:
        message = (
            f"{key.handle} has the same destination as {_handle_and_line(first_writer)}: one "
            "secret would overwrite the other. Give each key its own destination, for example by "
            f"putting {{handle}} in the path."
        )
    return Diagnostic(message, key.location_of("secret"))


def _find_ambiguous_secret_locations(keys: Iterable[DesiredKey]) -> Iterator[Diagnostic]:
    """Yield an error if two keys name the same secret, but only one of them gives its location.

    A location is a setting such as an AWS `region`, which the environment supplies if the manifest
    does not. Whether two secrets are the same must not depend on the environment.
    """
    first_mentions: dict[str, _FirstMention] = {}
    for key in keys:
        for destination in key.destinations:
            secret_name = without_location(destination).label
            setting_names = {name for name, _value in stated_location(destination)}
            if secret_name not in first_mentions:
                first_mentions[secret_name] = _FirstMention(key.handle, setting_names)
                continue

            first_mention = first_mentions[secret_name]
            given_by_only_one = setting_names.symmetric_difference(first_mention.setting_names)
            if given_by_only_one:
                setting = min(given_by_only_one)
                message = (
                    f"{key.handle} and {first_mention.handle} both name {sanitize(secret_name)}, "
                    f"but only one of them sets `{setting}`, so keyctl cannot tell whether they "
                    f"mean the same secret. Set `{setting}` for both."
                )
                yield Diagnostic(message, key.location_of("secret"))


def _handle_and_line(key: DesiredKey) -> str:
    """Refer to a manifest's key in a message, as in `etl (line 12)`."""
    return f"{key.handle} (line {key.location_of().line})"
