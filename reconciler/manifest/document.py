"""A parsed YAML file, in which every value knows its line and its column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from reconciler.core.errors import Diagnostic, SourceLocation
from reconciler.core.text import sanitize

# The field names and list indexes that lead to a value, such as ("keys", "etl", "roles", 0).
FieldPath = tuple[str | int, ...]

_NO_NAME_NODES: Mapping[str, "Node"] = {}


def format_path(path: FieldPath) -> str:
    """Spell a path to a manifest's field for a message, as in `keys.etl.roles[0]`."""
    text = ""
    for step in path:
        if isinstance(step, int):
            text += f"[{step}]"
        else:
            text += f".{step[:60]}"  # A very long name would flood the message.

    printable_text = sanitize(text.removeprefix("."))
    return printable_text or "the manifest"


class Node:
    """One YAML value and its position in the file. A scalar is always kept as text."""

    __slots__ = ("column", "expanded_size", "is_null", "line", "name_nodes", "value")

    def __init__(self, start_mark: Any) -> None:
        """Create an empty node at a position that PyYAML reports. PyYAML counts from 0."""
        self.line: int = start_mark.line + 1
        self.column: int = start_mark.column + 1
        self.value: str | list[Node] | dict[str, Node] = ""
        self.is_null = False
        # How many values the node would hold if every YAML alias in it were written out.
        self.expanded_size = 1
        # A mapping keeps a node for each field's name too, so that errors can point at the name.
        self.name_nodes = _NO_NAME_NODES

    def location_in(self, file: str) -> SourceLocation:
        return SourceLocation(file, self.line, self.column)


class Field(NamedTuple):
    """The nodes of a field's name and value. A list item or the root serves as its own name."""

    name_node: Node
    value_node: Node


class Document:
    """The tree of a YAML file, which can tell an error message where a field is written."""

    def __init__(self, root: Node, file: str, repeated_name_errors: list[Diagnostic]) -> None:
        self.root = root
        self.file = file
        self.repeated_name_errors = repeated_name_errors

    def location_of(self, path: FieldPath) -> SourceLocation:
        """Return the line and the column that an error about a field's value should point at.

        A list, a mapping or an empty value has no text of its own, so the field's name is used.
        """
        field = self._find_nearest_field(path)
        value = field.value_node.value

        has_own_text = isinstance(value, str) and value != ""
        if has_own_text:
            return field.value_node.location_in(self.file)
        return field.name_node.location_in(self.file)

    def location_of_name(self, path: FieldPath) -> SourceLocation:
        """Return the line and the column at which a field's name is written."""
        field = self._find_nearest_field(path)
        return field.name_node.location_in(self.file)

    def field_names_at(self, path: FieldPath) -> list[str]:
        """Return the names that are written directly under a field, if its value is a mapping."""
        return list(self._find_nearest_field(path).value_node.name_nodes)

    def _find_nearest_field(self, path: FieldPath) -> Field:
        """Find the field at a path, or its nearest ancestor if the file lacks that field."""
        field = Field(name_node=self.root, value_node=self.root)
        for step in path:
            child = _find_child(field.value_node, step)
            if child is None:
                break
            field = child
        return field


def _find_child(parent: Node, name_or_index: str | int) -> Field | None:
    """Look up a mapping's field by its name, or a list's item by its index."""
    children = parent.value

    if isinstance(children, dict) and isinstance(name_or_index, str):
        name = name_or_index
        if name in children:
            return Field(name_node=parent.name_nodes[name], value_node=children[name])

    if isinstance(children, list) and isinstance(name_or_index, int):
        index = name_or_index
        if index < len(children):
            return Field(name_node=children[index], value_node=children[index])

    return None
