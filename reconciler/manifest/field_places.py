"""Works out from the manifest's JSON Schema which fields each part of a manifest can hold."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from reconciler.manifest.document import FieldPath
from reconciler.model.keys import Json
from reconciler.system.schema_files import flat_schema

# The names that lead to a mapping, without list indexes. `ANY_KEY` stands for every key's block.
Route = tuple[str, ...]
ANY_KEY: Route = ("keys", "HANDLE")
DEFAULTS: Route = ("defaults",)


class Place(NamedTuple):
    """A mapping in the manifest, and the fields that it can hold."""

    route: Route
    field_names: tuple[str, ...]
    is_list_entry: bool  # The mapping can be written only as an entry of a list.


def route_of(path: FieldPath) -> Route:
    """Reduce a path in the manifest to a form that is the same for every key and list item.

    List indexes are dropped, and the name that the user gave the key becomes a placeholder. For
    example, `keys.etl.ipAccessList[0]` becomes `keys.HANDLE.ipAccessList`.
    """
    names = tuple(step for step in path if isinstance(step, str))
    is_within_a_key = len(names) >= len(ANY_KEY) and names[0] == "keys"
    if is_within_a_key:
        return ANY_KEY + names[len(ANY_KEY) :]  # ANY_KEY is ("keys", "HANDLE").
    return names


def field_names_at(route: Route) -> tuple[str, ...]:
    """Return the fields that the schema allows in a mapping, or none if it has no such mapping."""
    place = _places_by_route().get(route)
    return place.field_names if place else ()


@cache
def all_field_names() -> tuple[str, ...]:
    """Return the name of every field that a manifest can have, at any level."""
    names = {name for place in _places_by_route().values() for name in place.field_names}
    return tuple(sorted(names))


def nearest_places(field_name: str, start: Route) -> list[Place]:
    """Find where a misplaced field belongs in the manifest, so that an error can suggest it.

    Of the mappings that allow the field, return those that are the fewest levels of nesting away
    from `start`, the path at which the field was written.
    """
    places = [place for place in _places_by_route().values() if field_name in place.field_names]
    shortest = min(_distance(start, place.route) for place in places)
    places = [place for place in places if _distance(start, place.route) == shortest]

    # Many fields are allowed under both `keys` and `defaults`. Prefer the section `start` is in.
    places_in_same_section = [place for place in places if place.route[:1] == start[:1]]
    return places_in_same_section or places


def _distance(start: Route, end: Route) -> int:
    """Count the steps from one mapping of the manifest to another, as between two folders.

    The way leads up to the closest parent that the two share, and then down again.
    """
    start_levels = _levels(start)
    end_levels = _levels(end)
    # Drop the parents that both paths share. Each level that remains is one step.
    while start_levels and end_levels and start_levels[0] == end_levels[0]:
        start_levels = start_levels[1:]
        end_levels = end_levels[1:]
    return len(start_levels) + len(end_levels)


def _levels(route: Route) -> Route:
    """Return a route in which a key's block and `defaults` are the same single level."""
    if route[: len(ANY_KEY)] == ANY_KEY:
        return DEFAULTS + route[len(ANY_KEY) :]
    return route


@cache
def _places_by_route() -> dict[Route, Place]:
    places = _find_places(flat_schema("manifest"), route=(), is_list_entry=False)
    return {place.route: place for place in places}


def _find_places(schema: Json, *, route: Route, is_list_entry: bool) -> Iterator[Place]:
    """Walk the manifest's JSON Schema, and yield each mapping with the fields that it allows.

    `schema` is the part being walked, and `route` is the field names that lead to it.
    `is_list_entry` says whether that part describes the items of a list.
    """
    if route == ("keys",):
        # The user chooses the names under `keys`, and one schema describes them all. Walk it once,
        # under the route ANY_KEY, which has a placeholder for the name.
        yield from _find_places(schema["additionalProperties"], route=ANY_KEY, is_list_entry=False)
    elif "properties" in schema:  # A mapping.
        yield Place(route, tuple(schema["properties"]), is_list_entry)
        for name, field_schema in schema["properties"].items():
            yield from _find_places(field_schema, route=(*route, name), is_list_entry=False)
    elif "items" in schema:  # A list.
        yield from _find_places(schema["items"], route=route, is_list_entry=True)
