"""Reads the names in a sops file, which stay readable when sops encrypts the values."""

import json
import re
from typing import Any

import yaml

from reconciler.model.keys import Json

# A nested document as a flat mapping: each value by the names that lead to it.
FlatDocument = dict[tuple[str, ...], Any]

_DOTENV_LINE = re.compile(r"^([^#=\n]+)=([^\r\n]*)", re.MULTILINE)


def flatten(value: object, path: tuple[str, ...] = ()) -> FlatDocument:
    """Turn nested mappings into one mapping, so that {"a": {"b": 1}} becomes {("a", "b"): 1}."""
    if not isinstance(value, dict):
        return {path: value}

    values_by_path: FlatDocument = {}
    for name, inner_value in value.items():
        values_by_path.update(flatten(inner_value, (*path, str(name))))
    return values_by_path


def unflatten(values_by_path: FlatDocument) -> Json:
    """Turn a flat mapping into nested ones, so that {("a", "b"): 1} becomes {"a": {"b": 1}}."""
    document: Json = {}
    for path, value in values_by_path.items():
        parent = document
        for name in path[:-1]:
            parent = parent.setdefault(name, {})
        parent[path[-1]] = value
    return document


def is_reserved_by_sops(name: str) -> bool:
    """Tell whether sops keeps its metadata under this top-level name."""
    return re.match("sops($|_)", name) is not None


def parse_sops_file(content: bytes, file_format: str) -> FlatDocument | None:
    """Return the still encrypted values of a sops file by path, without sops's metadata.

    Return None if the content is not a sops file.
    """
    text = content.decode(errors="replace")
    try:
        all_values = flatten(_parse_text(text, file_format))
    except (ValueError, yaml.YAMLError, RecursionError):
        return None

    user_values = {}
    has_sops_metadata = False
    for path, value in all_values.items():
        if path and is_reserved_by_sops(path[0]):
            has_sops_metadata = True
        else:
            user_values[path] = value
    return user_values if has_sops_metadata else None


def _parse_text(text: str, file_format: str) -> object:
    """Parse text as dotenv, JSON or YAML."""
    if file_format == "dotenv":
        return dict(_DOTENV_LINE.findall(text))
    if file_format == "json":
        return json.loads(text)
    return yaml.safe_load(text)
