"""YAML as a tree of text, in which everything knows its place.

The tree is built from parser events and not with a PyYAML loader, which would guess types
(`no` as false, `0123` as 83), drop repeated fields, and recurse and expand without limit.
"""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from reconciler.core.errors import Diagnostic, Refused, SourceLocation
from reconciler.core.text import quote, sanitize
from reconciler.manifest.source import place_after, refusal

MAX_KEYS = 10_000
MAX_DEPTH = 32
MAX_WRITTEN = 250_000  # Values in the file.
MAX_EXPANDED = 500_000  # Values once aliases are written out; long text counts for more.

Path = tuple[str | int, ...]
_TOO_DEEP = f"the nesting is over the limit of {MAX_DEPTH} levels."
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_TAGS = frozenset((None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map"))))
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Node:
    __slots__ = ("column", "labels", "line", "null", "value", "weight")

    def __init__(self, value: Any, mark: Any) -> None:
        self.value: str | list[Node] | dict[str, Node] = value
        self.line: int = mark.line + 1
        self.column: int = mark.column + 1
        self.null = False
        self.weight = 1
        self.labels: dict[str, Node] | None = None  # Where a mapping's field names stand.


class Document:
    def __init__(self, root: Node, file: str, faults: list[Diagnostic]) -> None:
        self.root = root
        self.file = file
        self.faults = faults

    def place(self, path: Sequence[str | int], label: bool = False) -> SourceLocation:
        """Where the value at `path` stands, or else its nearest parent.

        With `label`, and for a value that has no text of its own, where its name stands.
        """
        node = named = self.root
        for step in path:
            if isinstance(node.value, dict) and node.labels and step in node.value:
                named, node = node.labels[step], node.value[step]
            elif isinstance(node.value, list) and isinstance(step, int) and step < len(node.value):
                named = node = node.value[step]
            else:
                break
        if label or node.value == "" or not isinstance(node.value, str):
            node = named
        return SourceLocation(self.file, node.line, node.column)


def parse(text: str, file: str) -> Document:
    builder = _Builder(file)
    try:
        loader = _Loader(text)
        return Document(builder.document(loader.get_event), file, builder.faults)
    except (yaml.YAMLError, UnicodeError) as error:
        raise Refused([*builder.faults, _explain(error, text, file)]) from None


def _explain(error: Exception, text: str, file: str) -> Diagnostic:
    if marker := re.search(r"^<{7} ", text, re.MULTILINE):
        message = "the file holds Git merge-conflict markers. Finish the merge."
        return Diagnostic(message, place_after(text[: marker.start()], file))
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return Diagnostic(
            "the file holds a character that YAML does not allow.", SourceLocation(file, 1, 1)
        )
    mark = error.problem_mark
    line = "".join(text.split("\n", mark.line + 1)[mark.line : mark.line + 1])
    if "\t" in line[: mark.column + 1]:
        message = "YAML does not allow a tab here. Indent with spaces."
        return Diagnostic(message, SourceLocation(file, mark.line + 1, line.index("\t") + 1))
    if "nesting depth" in str(error.problem):  # libyaml reads ahead, and has a limit of its own.
        return Diagnostic(_TOO_DEEP, SourceLocation(file, mark.line + 1, mark.column + 1))
    if bare := re.match("::[0-9A-Fa-f.:/]*", line[mark.column :]):
        message = f'inside brackets, an address that begins with `:` needs quotes: "{bare[0]}".'
        return Diagnostic(message, SourceLocation(file, mark.line + 1, mark.column + 1))
    if line.startswith("{handle}", mark.column) or line[: mark.column].endswith("{handle}"):
        message = 'text that holds {handle} needs quotes here, as in "apps/{handle}".'
        return Diagnostic(message, SourceLocation(file, mark.line + 1, mark.column + 1))
    message = f"invalid YAML: {error.problem}"
    if error.context and error.context_mark:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    return Diagnostic(sanitize(message) + ".", SourceLocation(file, mark.line + 1, mark.column + 1))


class _Builder:
    def __init__(self, file: str) -> None:
        self.file = file
        self.faults: list[Diagnostic] = []
        self._anchors: dict[str, Node] = {}
        self._written = 0
        self._next: Any = None

    def document(self, next_event: Any) -> Node:
        self._next = next_event
        next_event()
        if isinstance(next_event(), yaml.StreamEndEvent):
            message = "the manifest is empty. It needs `version: 1` and `keys:`."
            raise refusal(message, SourceLocation(self.file, 1, 1))
        root = self._node(next_event(), 1, False)
        next_event()
        while not isinstance(event := next_event(), yaml.StreamEndEvent):
            if getattr(next_event(), "value", None) != "":  # A closing `---` starts nothing.
                message = "a second YAML document starts here. A manifest is one document."
                raise self._refusal(message, Node("", event.start_mark))
            next_event()
        return root

    def _refusal(self, message: str, node: Node) -> Refused:
        return Refused([*self.faults, Diagnostic(message, self._place(node))])

    def _place(self, node: Node) -> SourceLocation:
        return SourceLocation(self.file, node.line, node.column)

    def _node(self, event: Any, depth: int, handles: bool) -> Node:
        kind = type(event)
        node = Node("", event.start_mark)
        self._written += 1
        if self._written > MAX_WRITTEN:
            raise self._refusal(f"the manifest is over the limit of {MAX_WRITTEN:,} values.", node)
        if kind is yaml.AliasEvent:
            if event.anchor not in self._anchors:
                alias = quote(event.anchor, 60)
                raise self._refusal(f"the alias {alias} has no finished anchor before it.", node)
            return self._anchors[event.anchor]
        if event.tag not in _TAGS:
            message = f"the YAML tag {quote(event.tag, 60)} is not allowed. Remove it."
            raise self._refusal(message, node)
        if kind is yaml.ScalarEvent:
            node.value = event.value
            node.null = event.value in _NULLS and not event.style and event.tag is None
            node.weight += len(event.value) // 32
        elif depth > MAX_DEPTH:
            raise self._refusal(_TOO_DEEP, node)
        elif kind is yaml.SequenceStartEvent:
            self._sequence(node, depth)
        else:
            self._mapping(node, depth, handles)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _grow(self, node: Node, child: Node) -> None:
        node.weight += child.weight
        if node.weight > MAX_EXPANDED:
            message = f"aliases expand the manifest past the limit of {MAX_EXPANDED:,} values."
            raise self._refusal(message, node)

    def _sequence(self, node: Node, depth: int) -> None:
        items: list[Node] = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            items.append(self._node(event, depth + 1, False))
            self._grow(node, items[-1])
        node.value = items

    def _mapping(self, node: Node, depth: int, handles: bool) -> None:
        values: dict[str, Node] = {}
        labels: dict[str, Node] = {}
        while type(event := self._next()) is not yaml.MappingEndEvent:
            label = self._node(event, depth + 1, False)
            if not isinstance(label.value, str):
                raise self._refusal("a field name or handle must be plain text.", label)
            name = label.value.strip()
            value = self._node(self._next(), depth + 1, depth == 1 and name == "keys")
            self._grow(node, value)
            node.weight += label.weight - 1
            if name not in values:
                values[name], labels[name] = value, label
            elif len(self.faults) < 100:
                message = (
                    f"the {'handle' if handles else 'field'} {quote(name, 60)} is repeated: "
                    f"it is already on line {labels[name].line}. Keep one."
                )
                self.faults.append(Diagnostic(message, self._place(label)))
            if handles and len(values) > MAX_KEYS:
                raise self._refusal(f"the manifest is over the limit of {MAX_KEYS:,} keys.", label)
        if "<<" in values:
            self._merge(values.pop("<<"), values, labels)
        if handles and len(values) > MAX_KEYS:
            raise self._refusal(f"the manifest is over the limit of {MAX_KEYS:,} keys.", node)
        node.value, node.labels = values, labels

    def _merge(self, merged: Node, values: dict[str, Node], labels: dict[str, Node]) -> None:
        for source in merged.value if isinstance(merged.value, list) else [merged]:
            if not isinstance(source.value, dict) or source.labels is None:
                raise self._refusal("`<<` takes a mapping, or a list of mappings.", labels["<<"])
            for name, value in source.value.items():
                if name not in values:
                    values[name], labels[name] = value, source.labels[name]
