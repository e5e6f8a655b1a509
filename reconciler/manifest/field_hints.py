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
    Mistakes that can be recognized for certain are tried first, and guesses at a typo last.
    """
    # The real mistake may be one level up: `parent` is a field that was taken for a key's name.
    if _is_field_read_as_handle(parent, inner_name=name):
        return _explain_field_read_as_handle(str(parent[-1]))

    # The field may exist at another level, or in another spelling (`expire_at` for `expireAt`).
    field_name = manifest_name_for(name)
    if field_name:
        return _point_to_field(field_name, written_name=name, parent=parent, document=document)

    # Some names, such as those of values that ClickHouse sets, have no equivalent in a manifest.
    advice = advice_for_name_without_field(name)
    if advice:
        return advice
    if _holds_fields_of_key(name, parent, document):
        return "If it is a key's handle, it belongs directly under `keys`."

    similar_name = _very_similar_field(name)
    if similar_name:
        return _point_to_field(similar_name, written_name=name, parent=parent, document=document)

    names_here = field_places.field_names_at(field_places.route_of(parent))
    return did_you_mean(name, names_here).lstrip() or f"Choose from: {', '.join(names_here)}."


def describe_field_read_as_handle(handle: str) -> str | None:
    """Explain an entry of `keys:` that is no mapping, if it is a field with the wrong indentation.

    The words follow the entry's path in a message.
    """
    if manifest_name_for(handle) is None:
        return None
    return f"must be a mapping. {_explain_field_read_as_handle(handle)}"


def _is_field_read_as_handle(parent: FieldPath, *, inner_name: str) -> bool:
    """Return whether the author put a field directly under `keys:`, where key names belong.

    For example, `keys: {rotation: {every: 90d}}` seems to declare a key named `rotation`. Here
    `parent` is `keys.rotation`, and `inner_name` is `every`. The schema has a field `rotation` that
    contains `every`, so the author must have meant that field.
    """
    if len(parent) != len(ANY_KEY) or parent[0] != "keys":
        return False  # `parent` is not of the form `keys.NAME`.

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


def _holds_fields_of_key(name: str, parent: FieldPath, document: Document) -> bool:
    """Return whether a field's value looks like the block of a key."""
    inner_names = document.field_names_at((*parent, name))
    fields_of_key = field_places.field_names_at(ANY_KEY)
    return bool(inner_names) and all(inner_name in fields_of_key for inner_name in inner_names)


def _very_similar_field(name: str) -> str | None:
    """Return the field, at any level, from which a name differs only by a small typing error."""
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
    parent_route = field_places.route_of(parent)  # The same path, as the schema knows it.
    sentences = []
    if field_name != written_name:
        sentences.append(f"Did you mean {quote(field_name)}?")
    if field_name in field_places.field_names_at(parent_route):
        return " ".join(sentences)  # The field is in the right mapping, and only misspelled.

    valid_parents = field_places.nearest_places(field_name, start=parent_route)
    # If the author wrote a suitable mapping right beside the field, the field only needs indenting.
    sibling_routes = [(*parent_route, name) for name in document.field_names_at(parent)]
    valid_siblings = [place for place in valid_parents if place.route in sibling_routes]
    if valid_siblings and not valid_siblings[0].is_list_entry:
        sentences.append(f"Indent it {_describe_places(valid_siblings, parent)}.")
    else:
        sentences.append(f"It belongs {_describe_places(valid_parents, parent)}.")
    return " ".join(sentences)


def _describe_places(places: list[Place], parent: FieldPath) -> str:
    return " or ".join(_describe_place(place, parent) for place in places)


def _describe_place(place: Place, parent: FieldPath) -> str:
    """Say where in the manifest a misplaced field belongs, as in "under `keys.etl.rotation`".

    `place` is the mapping where the field belongs, and `place.route` is that mapping's path in the
    schema. `parent` is the path of the mapping in which the author wrote the field.
    """
    if not place.route:
        return "at the top level"

    path: FieldPath = place.route
    if place.route[0] == "keys" and parent[:1] == ("keys",):
        # The schema's path begins with the placeholder `keys.HANDLE` (`ANY_KEY`). Show the name of
        # the author's key instead, as in `keys.etl`.
        path = parent[: len(ANY_KEY)] + place.route[len(ANY_KEY) :]

    if place.is_list_entry:
        return f"in an entry of `{format_path(path)}`"
    if len(path) == 1:
        return f"under the top-level `{format_path(path)}`"
    is_indented_too_far = path == parent[: len(path)]
    if is_indented_too_far:
        return f"directly under `{format_path(path)}`"
    return f"under `{format_path(path)}`"
