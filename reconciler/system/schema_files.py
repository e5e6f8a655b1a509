"""The files that ship with keyctl, above all its JSON Schemas."""

import json
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsonschema import Draft202012Validator


def shipped(folder: str) -> Path:
    """A wheel carries the folder inside the package; a checkout keeps it at the top level."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def schema_text(name: str) -> str:
    return (shipped("schemas") / f"{name}.schema.json").read_text(encoding="utf-8")


@cache
def flat_schema(name: str) -> dict[str, Any]:
    """The schema with each `$ref` written out and labelled with its name under `$comment`.

    Following references is most of what jsonschema spends on a large document.
    """
    root = json.loads(schema_text(name))
    definitions = root.pop("$defs", {})

    def flatten(node: Any) -> Any:
        if isinstance(node, list):
            return [flatten(item) for item in node]
        if not isinstance(node, dict):
            return node
        flat = {word: flatten(value) for word, value in node.items() if word != "$ref"}
        if "$ref" not in node:
            return flat
        target = node["$ref"].removeprefix("#/$defs/")
        return {"$comment": target, **flatten(definitions[target]), **flat}

    return dict(flatten(root))


@cache
def validator(name: str) -> "Draft202012Validator":
    from jsonschema import Draft202012Validator

    return Draft202012Validator(flat_schema(name))


def first_fault(name: str, document: object) -> str | None:
    """Where `document` first breaks the schema. Values are left out: the file may be anything."""
    error = next(validator(name).iter_errors(document), None)
    if error is None:
        return None
    where = ".".join(map(str, error.absolute_path)) or "the top level"
    if error.validator == "required":
        return f"{where}: {error.message}"
    return f"{where} breaks the schema's {error.validator!r} rule"
