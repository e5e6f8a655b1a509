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
    """Return advice about the unknown field `name` in the mapping at `parent`.

    Advice that is certain comes before any guess. If the name is a real field of another level,
    the advice says where that field belongs. It does not suggest a similar name at this level,
    which would mean something else.
    """
    if _is_field_read_as_handle(parent, inner_name=name):
        return _explain_field_read_as_handle(str(parent[-1]))

    field_name = manifest_name_for(name)
    if field_name:
        return _point_to_field(field_name, written_name=name, parent=parent, document=document)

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
    """Return whether a key's block is really a field, as in `keys: {rotation: {every: 90d}}`.

    There `parent` is `keys.rotation`, and `inner_name` is `every`. The sign of the mistake is that
    a field with the handle's name, in a key or at the top level, can hold `inner_name`.
    """
    if len(parent) != len(ANY_KEY) or parent[0] != "keys":
        return False

    handle = str(parent[-1])
    routes_of_field = [(*ANY_KEY, handle), (handle,)]
    return any(inner_name in field_places.field_names_at(route) for route in routes_of_field)


def _explain_field_read_as_handle(handle: str) -> str:
    """Say where a field belongs that is written directly under `keys:`."""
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
    """Tell a manifest's author which field they meant by `written_name`, and where it belongs.

    `parent` is the mapping in which they wrote it. If the field belongs there, no place is named.
    """
    route = field_places.route_of(parent)
    sentences = []
    if field_name != written_name:
        sentences.append(f"Did you mean {quote(field_name)}?")
    if field_name in field_places.field_names_at(route):
        return " ".join(sentences)

    places = field_places.nearest_places(field_name, start=route)
    # Several destinations have a `path`, for example. Prefer the one that the author has written.
    routes_below = [(*route, name) for name in document.field_names_at(parent)]
    places_below = [place for place in places if place.route in routes_below]
    if places_below and not places_below[0].is_list_entry:
        sentences.append(f"Indent it {_describe_places(places_below, parent)}.")
    else:
        sentences.append(f"It belongs {_describe_places(places, parent)}.")
    return " ".join(sentences)


def _describe_places(places: list[Place], parent: FieldPath) -> str:
    return " or ".join(_describe_place(place, parent) for place in places)


def _describe_place(place: Place, parent: FieldPath) -> str:
    """Say where in the manifest a misplaced field belongs, as in "under `keys.etl.rotation`".

    `parent` is the mapping that holds the field now. If both it and `place` are inside a key's
    block, the result names that key's handle.
    """
    if not place.route:
        return "at the top level"

    path: FieldPath = place.route
    if place.route[0] == "keys" and parent[:1] == ("keys",):
        path = parent[: len(ANY_KEY)] + place.route[len(ANY_KEY) :]

    if place.is_list_entry:
        return f"in an entry of `{format_path(path)}`"
    if len(path) == 1:
        return f"under the top-level `{format_path(path)}`"
    is_further_out = path == parent[: len(path)]
    if is_further_out:
        return f"directly under `{format_path(path)}`"
    return f"under `{format_path(path)}`"
