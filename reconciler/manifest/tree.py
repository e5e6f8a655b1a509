"""Parses YAML into a tree of text, in which every value knows its line and its column.

The tree is built from parser events and not with a PyYAML loader, which would guess types
(`no` as false, `0123` as 83), drop repeated fields, and recurse and expand without limit.
"""

from collections.abc import Callable, Iterator
from typing import Any

import yaml

from reconciler.core.errors import Diagnostic, Refused
from reconciler.core.text import quote
from reconciler.manifest import limits
from reconciler.manifest.document import Document, Node
from reconciler.manifest.source import start_of_file
from reconciler.manifest.syntax_errors import explain_syntax_error

# One of PyYAML's parser events. Which attributes it has depends on its class.
ParserEvent = Any

_ROOT_DEPTH = 1
_MERGE_KEY = "<<"
_NULL_SPELLINGS = frozenset(("", "~", "null", "Null", "NULL"))
_ALLOWED_TAGS = frozenset(
    (None, "!", "tag:yaml.org,2002:str", "tag:yaml.org,2002:seq", "tag:yaml.org,2002:map")
)
# The faster parser, written in C, exists only where PyYAML was built with libyaml.
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_yaml(text: str, file: str) -> Document:
    """Parse a manifest's text into a tree, or raise Refused if the YAML is invalid or too large.

    A repeated field name does not stop the parsing. The document carries those errors.
    """
    repeated_name_errors: list[Diagnostic] = []
    try:
        loader = _Loader(text)
        reader = _TreeReader(loader.get_event, file, repeated_name_errors)
        root = reader.read_single_document()
    except (yaml.YAMLError, UnicodeError) as error:
        syntax_error = explain_syntax_error(error, text, file)
        raise Refused([*repeated_name_errors, syntax_error]) from None
    return Document(root, file, repeated_name_errors)


class _TreeReader:
    """Builds a tree of nodes from PyYAML's parser events, within the manifest's size limits."""

    def __init__(
        self,
        next_event: Callable[[], ParserEvent],
        file: str,
        repeated_name_errors: list[Diagnostic],
    ) -> None:
        """Prepare to read one YAML file.

        If a mapping has the same field twice, the reader appends an error to
        `repeated_name_errors`.
        """
        self._next_event = next_event
        self._file = file
        self._repeated_name_errors = repeated_name_errors
        self._nodes_by_anchor: dict[str, Node] = {}
        self._values_read_count = 0  # Counted so that a file with too many values can be refused.

    def read_single_document(self) -> Node:
        """Read the file's single YAML document, and return its root node."""
        self._next_event()  # Skip the start of the stream.
        document_start = self._next_event()
        if isinstance(document_start, yaml.StreamEndEvent):
            message = "the manifest is empty. It needs `version: 1` and `keys:`."
            raise Refused([Diagnostic(message, start_of_file(self._file))])

        root = self._read_node(self._next_event(), _ROOT_DEPTH)
        self._next_event()  # Skip the end of the document.

        self._refuse_further_documents()
        return root

    def _refuse_further_documents(self) -> None:
        """Read the rest of the file, and raise Refused if it holds a second YAML document.

        A closing `---` begins a document with no content, which is allowed.
        """
        for document_start in self._events_until(yaml.StreamEndEvent):
            content = self._next_event()
            is_empty = isinstance(content, yaml.ScalarEvent) and content.value == ""
            if not is_empty:
                message = (
                    "a second YAML document starts here, but a manifest must be a single document."
                )
                raise self._refusal_at(Node(document_start.start_mark), message)
            self._next_event()  # Skip the end of the empty document.

    def _events_until(self, end_event_type: type[yaml.Event]) -> Iterator[ParserEvent]:
        """Yield the parser's events up to the next event of this type, which is discarded."""
        event = self._next_event()
        while type(event) is not end_event_type:
            yield event
            event = self._next_event()

    def _read_node(self, event: ParserEvent, depth: int, is_keys_section: bool = False) -> Node:
        """Read the YAML value that begins with this parser event, and everything nested in it.

        `is_keys_section` is true for the value of the manifest's top-level `keys:` field.
        """
        node = Node(event.start_mark)
        self._count_written_value(node)

        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(event, node)
        if event.tag not in _ALLOWED_TAGS:
            message = f"the YAML tag {quote(event.tag, limit=60)} is not allowed. Remove it."
            raise self._refusal_at(node, message)

        if isinstance(event, yaml.ScalarEvent):
            _fill_scalar(node, event)
        elif depth > limits.MAX_DEPTH:
            raise self._refusal_at(node, limits.TOO_DEEP)
        elif isinstance(event, yaml.SequenceStartEvent):
            self._fill_list(node, depth)
        else:
            self._fill_mapping(node, depth, is_keys_section)

        if event.anchor:
            self._nodes_by_anchor[event.anchor] = node
        return node

    def _count_written_value(self, node: Node) -> None:
        """Count one more value in the file, and raise Refused if the file has too many."""
        self._values_read_count += 1
        if self._values_read_count > limits.MAX_WRITTEN_VALUES:
            raise self._refusal_at(node, limits.TOO_MANY_WRITTEN_VALUES)

    def _resolve_alias(self, alias_event: ParserEvent, alias_node: Node) -> Node:
        """Return the node that a YAML alias (`*name`) refers to, or raise Refused.

        An anchor (`&name`) is known only once its value has ended, so no value can contain itself.
        """
        anchor = alias_event.anchor
        if anchor not in self._nodes_by_anchor:
            message = (
                f"the YAML alias {quote(anchor, limit=60)} must come after the whole value that "
                "has the anchor of that name."
            )
            raise self._refusal_at(alias_node, message)
        return self._nodes_by_anchor[anchor]

    def _fill_list(self, list_node: Node, depth: int) -> None:
        """Read the items of a YAML list from the parser, and store them in the list's node."""
        items = []
        for event in self._events_until(yaml.SequenceEndEvent):
            item = self._read_node(event, depth + 1)
            items.append(item)
            self._add_to_expanded_size(list_node, item)
        list_node.value = items

    def _fill_mapping(self, mapping: Node, depth: int, is_keys_section: bool) -> None:
        """Read the fields of a YAML mapping from the parser, and store them in the mapping's node.

        `is_keys_section` is true for the top-level `keys:` mapping, whose size is limited.
        """
        value_nodes: dict[str, Node] = {}
        name_nodes: dict[str, Node] = {}
        for name_event in self._events_until(yaml.MappingEndEvent):
            name_node = self._read_node(name_event, depth + 1)
            name = self._field_name(name_node)
            opens_keys_section = depth == _ROOT_DEPTH and name == "keys"
            value_node = self._read_node(self._next_event(), depth + 1, opens_keys_section)

            self._add_field_size(mapping, name_node, value_node)

            if name in name_nodes:
                first_line = name_nodes[name].line
                self._report_repeated_name(name_node, first_line, is_handle=is_keys_section)
            else:
                name_nodes[name] = name_node
                value_nodes[name] = value_node
            if is_keys_section:  # Stop at the first key too many, rather than read them all.
                self._refuse_too_many_keys(len(value_nodes), name_node)

        if _MERGE_KEY in value_nodes:
            self._apply_merge_key(name_nodes, value_nodes)
        if is_keys_section:  # Count again, because a YAML merge (`<<`) may have added keys.
            self._refuse_too_many_keys(len(value_nodes), mapping)

        mapping.value = value_nodes
        mapping.name_nodes = name_nodes

    def _add_field_size(self, mapping: Node, name_node: Node, value_node: Node) -> None:
        """Add a field to its mapping's size, which is limited so that a manifest cannot be huge.

        A node's size is 1, plus more for long text. The limit is on values, so a field's name adds
        only the part for long text.
        """
        self._add_to_expanded_size(mapping, value_node)
        size_for_long_name = name_node.expanded_size - 1
        mapping.expanded_size += size_for_long_name

    def _field_name(self, name_node: Node) -> str:
        """Return the text of a field's name, or raise Refused if the name is a list or mapping."""
        if not isinstance(name_node.value, str):
            raise self._refusal_at(name_node, "a field name or handle must be plain text.")
        return name_node.value.strip()

    def _report_repeated_name(self, name_node: Node, first_line: int, *, is_handle: bool) -> None:
        """Record an error for a name that appears a second time in one YAML mapping.

        A handle is the name under which the manifest's `keys:` section lists an API key.
        """
        if len(self._repeated_name_errors) >= limits.MAX_REPEATED_NAME_ERRORS:
            return

        noun = "handle" if is_handle else "field"
        name = quote(self._field_name(name_node), limit=60)
        message = (
            f"the {noun} {name} is repeated: it is already on line {first_line}. Remove or rename "
            "one of the two."
        )
        self._repeated_name_errors.append(Diagnostic(message, name_node.location_in(self._file)))

    def _refuse_too_many_keys(self, key_count: int, node: Node) -> None:
        """Raise Refused, pointing at this node, if the manifest declares too many API keys."""
        if key_count > limits.MAX_KEYS:
            raise self._refusal_at(node, limits.TOO_MANY_KEYS)

    def _apply_merge_key(self, name_nodes: dict[str, Node], value_nodes: dict[str, Node]) -> None:
        """Replace YAML's merge key (`<<`) with the fields of the mappings that it names.

        The two dicts hold one mapping's fields by name, and are changed in place. A field that is
        already present wins over a merged field of the same name.
        """
        merge_key_node = name_nodes.pop(_MERGE_KEY)
        merge_sources = _as_list_of_nodes(value_nodes.pop(_MERGE_KEY))

        for source in merge_sources:
            if not isinstance(source.value, dict):
                message = "`<<` takes a mapping, or a list of mappings."
                raise self._refusal_at(merge_key_node, message)
            for name, value_node in source.value.items():
                if name not in value_nodes:
                    name_nodes[name] = source.name_nodes[name]
                    value_nodes[name] = value_node

    def _add_to_expanded_size(self, parent: Node, child: Node) -> None:
        """Add a child's size to its parent's, and raise Refused if the parent grows too large.

        Nested YAML aliases can make a tiny file stand for billions of values.
        """
        parent.expanded_size += child.expanded_size
        if parent.expanded_size > limits.MAX_EXPANDED_VALUES:
            raise self._refusal_at(parent, limits.TOO_MANY_EXPANDED_VALUES)

    def _refusal_at(self, node: Node, message: str) -> Refused:
        """Build the exception for a fatal error at a node, with the errors found before it."""
        fatal_error = Diagnostic(message, node.location_in(self._file))
        return Refused([*self._repeated_name_errors, fatal_error])


def _fill_scalar(node: Node, event: yaml.ScalarEvent) -> None:
    """Store a YAML scalar's text in its node, and note whether the scalar means null."""
    node.value = event.value

    # With quotes or a tag, a word such as `null` is ordinary text.
    is_bare_word = not event.style and event.tag is None
    node.is_null = is_bare_word and event.value in _NULL_SPELLINGS

    # Long text counts as several values toward the limit on the manifest's size.
    node.expanded_size += len(event.value) // limits.CHARACTERS_PER_VALUE


def _as_list_of_nodes(node: Node) -> list[Node]:
    """Return the items of a list node, or any other node as a list of one."""
    if isinstance(node.value, list):
        return node.value
    return [node]
