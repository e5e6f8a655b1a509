"""Parses one GitLab CI file, in GitLab's dialect of YAML."""

from functools import lru_cache
from typing import Any, NamedTuple

import yaml

Section = dict[Any, Any]  # A YAML mapping, which may hold anything that its author wrote.

_STANDARD_TAG = "tag:yaml.org,2002:"


class Reference(NamedTuple):
    """A `!reference [.job, rules]`, which stands for the value at that path."""

    path: tuple[str, ...]


class _Loader(yaml.SafeLoader):
    """Reads every scalar but null as text, so that no odd date or number can fail the file."""

    yaml_constructors = {  # noqa: RUF012 (PyYAML declares this attribute)
        f"{_STANDARD_TAG}null": yaml.SafeLoader.construct_yaml_null,
        f"{_STANDARD_TAG}seq": yaml.SafeLoader.construct_yaml_seq,
        f"{_STANDARD_TAG}map": yaml.SafeLoader.construct_yaml_map,
    }

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Parse the next YAML node, and allow an anchor (`&name`) to be defined more than once.

        GitLab lets the later definition win, whereas PyYAML would raise an error.
        """
        event = self.peek_event()  # type: ignore[no-untyped-call]
        if not isinstance(event, yaml.AliasEvent):  # An alias (`*name`) only uses an anchor.
            # Forget any earlier anchor of this name, so that PyYAML sees no duplicate.
            self.anchors.pop(event.anchor, None)
        return super().compose_node(parent, index)


def _construct_reference(_loader: _Loader, node: yaml.Node) -> Reference:
    """Build the value of a `!reference` tag. A malformed one gets a path that leads nowhere."""
    items = node.value if isinstance(node, yaml.SequenceNode) else []
    names = [item.value if isinstance(item, yaml.ScalarNode) else "" for item in items]
    return Reference(tuple(names) or ("",))


_Loader.add_constructor("!reference", _construct_reference)


@lru_cache(maxsize=256)  # Each kind of pipeline reads the same files. No caller edits the result.
def parse_ci_file(text: str) -> Section | None:
    """Return the settings in a CI file, or None if the text is not a YAML mapping."""
    try:
        documents = list(yaml.load_all(text, _Loader))
    except (yaml.YAMLError, ValueError, OverflowError, RecursionError):
        return None

    # A file that takes inputs has two documents, and the first only declares those inputs.
    documents = [document for document in documents if document is not None]
    if not documents:
        return {}
    settings = documents[-1]
    return settings if isinstance(settings, dict) else None


def as_section(value: object) -> Section:
    """Return a value that should be a mapping, or an empty mapping if it is anything else."""
    return value if isinstance(value, dict) else {}


def as_list(value: object) -> list[Any]:
    """Return the items of a setting that GitLab accepts as one value or as a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
