"""Tells an author what to write in place of a field that the schema does not know, and where."""

from reconciler.core.text import did_you_mean, quote
from reconciler.manifest import field_places
from reconciler.manifest.document import Document, FieldPath, format_path
from reconciler.manifest.field_names import advice_for_name_without_field, manifest_name_for
from reconciler.manifest.field_places import ANY_KEY, Place

# A field at another level must resemble the written name more closely than a field at this level.
_MIN_SIMILARITY_AT_ANY_LEVEL = 0.85
_MAX_COMPARED_LENGTH = 100


def hint_for_unknown_field(name: str, parent: FieldPath, document: Document) -> str:
    """Suggest a fix for a field in the YAML manifest that the schema does not allow there.

    `name` is the field as written, and `parent` is the path of the mapping that contains it.
    """
    # The mistake may be in `parent`, as in `keys: {rotation: ...}` with no key's name in between.
    if _is_field_directly_under_keys(parent, inner_name=name):
        return _explain_field_read_as_handle(str(parent[-1]))

    # The field may exist at another level, or in another spelling (`expire_at` for `expireAt`).
    known_name = manifest_name_for(name)
    if known_name:
        return _point_to_field(known_name, written_name=name, parent=parent, document=document)

    # Some names, such as those of values that ClickHouse sets, have no equivalent in a manifest.
    advice = advice_for_name_without_field(name)
    if advice:
        return advice

    if _looks_like_declaration_of_key(name, parent, document):
        return "If it is a key's handle, it belongs directly under `keys`."
    return _hint_for_typo(name, parent, document)  # This is only a guess, so it comes last.


def _hint_for_typo(name: str, parent: FieldPath, document: Document) -> str:
    """Guess which field a manifest's author meant by `name`, or else list the allowed fields.

    `parent` is the path of the mapping in which the author wrote `name`.
    """
    similar_name = _very_similar_field(name)
    if similar_name:
        return _point_to_field(similar_name, written_name=name, parent=parent, document=document)

    allowed_names = _fields_allowed_in(parent)
    return did_you_mean(name, allowed_names).lstrip() or f"Choose from: {', '.join(allowed_names)}."


def _fields_allowed_in(path: FieldPath) -> tuple[str, ...]:
    """Return the fields that the schema allows in the manifest's mapping at `path`."""
    return field_places.field_names_at(field_places.route_of(path))


def describe_field_read_as_handle(handle: str) -> str | None:
    """Explain an entry of `keys:` that is no mapping, if it is a field with the wrong indentation.

    The words follow the entry's path in a message.
    """
    if manifest_name_for(handle) is None:
        return None
    return f"must be a mapping. {_explain_field_read_as_handle(handle)}"


def _is_field_directly_under_keys(parent: FieldPath, *, inner_name: str) -> bool:
    """Return whether the author put a field directly under `keys:`, where key names belong.

    For example, `keys: {rotation: {every: 90d}}` seems to declare a key named `rotation`. Here
    `parent` is `keys.rotation`, and `inner_name` is `every`. The schema has a field `rotation` that
    contains `every`, so the author must have meant that field.
    """
    is_directly_under_keys = len(parent) == 2 and parent[0] == "keys"
    if not is_directly_under_keys:
        return False

    supposed_key_name = str(parent[-1])
    # The field may belong inside a key (`ANY_KEY` is the path `keys.NAME`), or at the top level.
    path_inside_key = (*ANY_KEY, supposed_key_name)
    path_at_top_level = (supposed_key_name,)
    schema_paths = [path_inside_key, path_at_top_level]
    return any(inner_name in field_places.field_names_at(path) for path in schema_paths)


def _explain_field_read_as_handle(handle: str) -> str:
    """Tell a manifest's author where to move a field that they put directly under `keys:`.

    Every name there is taken for a handle, which is the manifest's name for an API key.
    """
    field_name = manifest_name_for(handle) or handle
    places = field_places.nearest_places(field_name, start=ANY_KEY)
    where = _describe_places(places, parent=())
    return (
        f"Directly under `keys`, {quote(handle)} is read as a key's handle. The field "
        f"`{field_name}` belongs {where}."
    )


def _looks_like_declaration_of_key(name: str, parent: FieldPath, document: Document) -> bool:
    """Return whether a field's value looks like the block of a key."""
    inner_names = document.field_names_at((*parent, name))
    fields_of_key = field_places.field_names_at(ANY_KEY)
    return bool(inner_names) and all(inner_name in fields_of_key for inner_name in inner_names)


def _very_similar_field(name: str) -> str | None:
    """Return the valid field name that `name` is a small misspelling of, or None if there is none.

    Every field in the manifest's schema is a candidate, however deeply it is nested.
    """
    import difflib

    names_by_folded = {field.casefold(): field for field in field_places.all_field_names()}
    folded_name = name[:_MAX_COMPARED_LENGTH].casefold()
    matches = difflib.get_close_matches(
        folded_name, names_by_folded, n=1, cutoff=_MIN_SIMILARITY_AT_ANY_LEVEL
    )
    return names_by_folded[matches[0]] if matches else None


def _point_to_field(
    field_name: str, *, written_name: str, parent: FieldPath, document: Document
) -> str:
    """Tell a manifest's author how to fix a misspelled or misplaced field.

    They wrote `written_name` in the mapping at `parent`, and probably meant `field_name`. An
    example result is: Did you mean "every"? Indent it under `keys.etl.rotation`.
    """
    sentences = []
    if field_name != written_name:
        sentences.append(f"Did you mean {quote(field_name)}?")
    if field_name not in _fields_allowed_in(parent):
        sentences.append(_say_where_to_move(field_name, parent, document))
    return " ".join(sentences)


def _say_where_to_move(field_name: str, parent: FieldPath, document: Document) -> str:
    """Return a sentence that says where a misplaced field belongs in the YAML manifest.

    Say the author wrote `every` directly in `keys.etl` (the `parent`), but only a `rotation` block
    allows it. If `keys.etl` already has a `rotation` block, the advice is to indent the field under
    that block. Otherwise the advice names the nearest blocks that allow the field.
    """
    parent_in_schema = field_places.route_of(parent)  # Turns `keys.etl` into `keys.HANDLE`.
    allowed_blocks = field_places.nearest_places(field_name, start=parent_in_schema)
    sibling_blocks = [
        block for block in allowed_blocks if _is_written_directly_in(parent, block, document)
    ]

    # Indenting is not enough to move a field into a list, whose entries each begin with a dash.
    if sibling_blocks and not sibling_blocks[0].is_list_entry:
        return f"Indent it {_describe_places(sibling_blocks, parent)}."
    return f"It belongs {_describe_places(allowed_blocks, parent)}."


def _is_written_directly_in(parent: FieldPath, child: Place, document: Document) -> bool:
    """Return whether the author has written the mapping `child` directly inside `parent`."""
    parent_route = field_places.route_of(parent)  # A route is a path as the schema spells it.
    return any(child.route == (*parent_route, name) for name in document.field_names_at(parent))


def _describe_places(places: list[Place], parent: FieldPath) -> str:
    return " or ".join(_describe_place(place, parent) for place in places)


def _describe_place(place: Place, written_in: FieldPath) -> str:
    """Say where in the manifest a misplaced field belongs, as in "under `keys.etl.rotation`".

    The field belongs in the mapping `place`, but the author put it in the mapping at `written_in`.
    """
    path = _with_key_name_filled_in(place.route, written_in)
    if not path:
        return "at the top level"
    if place.is_list_entry:
        return f"in an entry of `{format_path(path)}`"
    if len(path) == 1:
        return f"under the top-level `{format_path(path)}`"

    is_already_inside_place = written_in[: len(path)] == path
    if is_already_inside_place:  # The field is only indented too far.
        return f"directly under `{format_path(path)}`"
    return f"under `{format_path(path)}`"


def _with_key_name_filled_in(schema_path: FieldPath, written_path: FieldPath) -> FieldPath:
    """Replace the placeholder in a path of the schema with the key name that the author wrote.

    For example, `keys.HANDLE.rotation` and `keys.etl.roles` give `keys.etl.rotation`.
    """
    both_are_under_keys = schema_path[:1] == ("keys",) and written_path[:1] == ("keys",)
    if not both_are_under_keys:
        return schema_path
    return written_path[:2] + schema_path[2:]
