"""Finds the files that ship with keyctl, and validates documents against its JSON Schemas."""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsonschema import Draft202012Validator, ValidationError


def shipped(folder: str) -> Path:
    """Return the path of a folder that ships with keyctl.

    A wheel carries the folder inside the package, and a checkout keeps it at the top level.
    """
    package = Path(__file__).parents[1]
    if (package / folder).is_dir():
        return package / folder
    return package.parent / folder


def schema_text(name: str) -> str:
    return (shipped("schemas") / f"{name}.schema.json").read_text(encoding="utf-8")


@cache
def flat_schema(name: str) -> dict[str, Any]:
    """Load one of keyctl's schemas, with each `$ref` replaced by the definition that it names.

    Following references is most of what jsonschema spends on a large document.
    """
    schema = json.loads(schema_text(name))
    definitions = schema.pop("$defs", {})
    return dict(_inline_references(schema, definitions))


def _inline_references(node: Any, definitions: Mapping[str, Any]) -> Any:
    """Return a copy of part of a JSON Schema, with each `$ref` replaced by its definition."""
    if isinstance(node, list):
        return [_inline_references(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node

    keywords = {
        keyword: _inline_references(value, definitions)
        for keyword, value in node.items()
        if keyword != "$ref"
    }
    if "$ref" not in node:
        return keywords

    definition_name = node["$ref"].removeprefix("#/$defs/")
    definition = _inline_references(definitions[definition_name], definitions)
    # Keep the definition's name as a comment. A keyword that stands beside the `$ref` overrides the
    # same keyword in the definition.
    return {"$comment": definition_name, **definition, **keywords}


@cache
def validator(name: str) -> "Draft202012Validator":
    """Return a validator for one of keyctl's schemas."""
    from jsonschema import Draft202012Validator

    return Draft202012Validator(flat_schema(name))


def first_fault(name: str, document: object) -> str | None:
    """Describe where a document first breaks the named schema, or return None if it is valid."""
    for error in validator(name).iter_errors(document):
        return _describe_without_values(error)
    return None


def _describe_without_values(error: "ValidationError") -> str:
    """Describe a schema violation without quoting the document, which may hold anything."""
    location = ".".join(str(part) for part in error.absolute_path) or "the top level"
    if error.validator == "required":
        return f"{location}: {error.message}"  # This message names only the missing property.
    return f"{location} breaks the schema's {error.validator!r} rule"
