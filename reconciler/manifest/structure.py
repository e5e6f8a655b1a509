"""Checks a located tree against the manifest's JSON Schema, and words the errors."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, quote, sanitize
from reconciler.manifest import scalars
from reconciler.manifest.tree import Document, Node, Path
from reconciler.model.credential import CREDENTIAL_PARTS
from reconciler.system.schema_files import flat_schema, validator

if TYPE_CHECKING:
    from jsonschema import ValidationError

MAX_ERRORS = 1000
_KINDS = {
    "integer": "a whole number",
    "object": "a mapping",
    "array": "a list",
    "string": "text",
    "boolean": "true or false",
}


def check(document: Document) -> tuple[Any, dict[Path, Diagnostic]]:
    """The document as plain data, and what is wrong with it, by path."""
    faults: dict[Path, Diagnostic] = {}

    def add(path: Path, message: str, label: bool = False) -> None:
        if path not in faults and len(faults) < MAX_ERRORS:
            faults[path] = Diagnostic(message, document.place(path, label))

    def plain(node: Node, schema: dict[str, Any], path: Path) -> Any:
        # The schema, and not the look of the text, decides each value's type.
        if isinstance(node.value, str):
            try:
                return None if node.null else _scalar(node.value, schema, path, document)
            except ValueError as error:
                hidden = schema.get("$comment") in scalars.NEVER_ECHOED
                add(path, f"{_name(path)}: {'this' if hidden else quote(node.value, 60)} {error}")
                return node.value
        if isinstance(node.value, list):
            each = schema.get("items")
            return [plain(v, each, (*path, i)) for i, v in enumerate(node.value)] if each else []
        known, other = schema.get("properties", {}), schema.get("additionalProperties")
        return {
            name: plain(value, inner, (*path, name)) if (inner := known.get(name, other)) else None
            for name, value in node.value.items()
        }

    data = plain(document.root, flat_schema("manifest"), ())
    if isinstance(data, dict) and isinstance(data.get("keys"), dict):
        for handle in data["keys"]:
            try:
                scalars.handle(handle)
            except ValueError as error:
                add(("keys", handle), f"{quote(handle, 60)} {error}", label=True)
    for fault in islice(validator("manifest").iter_errors(data), MAX_ERRORS):
        for path, message, label in islice(_word(fault), MAX_ERRORS):
            add(path, message, label)
    return data, faults


def _scalar(text: str, schema: dict[str, Any], path: Path, document: Document) -> object:
    kind = schema.get("$comment", "")
    if kind == "argument":  # Spaces in a command's argument are meant.
        return text
    value = scalars.READERS.get(kind, str)(text.strip())
    if doubt := scalars.doubt(kind, path[-1:], text.strip()):
        document.faults.append(warning(f"{_name(path)}: {doubt}", document.place(path)))
    return value


def _name(path: Path) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:60]}" for step in path)
    return sanitize("".join(steps).removeprefix(".")) or "the manifest"


def _word(error: "ValidationError") -> Iterator[tuple[Path, str, bool]]:
    """(path, message, whether it points at the field's name) for each fault in `error`."""
    path: Path = tuple(error.absolute_path)
    name = _name(path)
    schema: Any = error.schema
    value: Any = error.instance
    if "propertyNames" in error.schema_path:
        return  # A bad handle has a better message already.
    if error.validator == "additionalProperties":
        choices = schema["properties"]
        for field in value:
            if field not in choices and not (field.startswith("x-") and not path):
                hint = did_you_mean(field, choices) or f" Choose from: {', '.join(choices)}."
                yield (*path, field), f"{name}: unknown field {quote(field, 60)}.{hint}", True
    elif error.validator == "required":
        for field in schema["required"]:
            if field not in value:
                yield (*path, field), f"{name}: `{field}` is required.", True
    else:
        yield path, f"{name} {_complaint(error.validator, schema, value, path)}", False


def _slip(rule: object, value: Any, path: Path) -> str | None:
    """For a mistake whose likely intent is clear."""
    if rule == "type" and value == {"handle": None}:
        return 'needs quotes, or YAML takes it for a mapping: "{handle}".'
    if rule == "type" and path[-1:] == ("queryEndpoints",):
        return "must be `ignore`, or a list such as [{service: analytics}]."
    if rule == "enum" and path[-2:-1] == ("fields",) and path[-1] in CREDENTIAL_PARTS:
        return f"is the wrong way round. The name comes first, as in `username: {path[-1]}`."
    if rule == "maxProperties" and (stray := [n for n in ("fields", "overwrite") if n in value]):
        return f"has `{stray[0]}` beside the destination. Indent it under the destination."
    return None


def _complaint(rule: object, schema: Any, value: Any, path: Path) -> str:
    if value is None and path == ("keys",):
        return "is empty, which would delete every managed key. Write `keys: {}` if you mean that."
    if value is None and path:
        return "has no value. Give it one, or remove it."
    if hint := _slip(rule, value, path):
        return hint
    if rule == "minProperties" and "properties" not in schema:
        rule = "minItems"
    match rule:
        case "enum":
            hint = did_you_mean(value, schema["enum"]) if isinstance(value, str) else ""
            return f"must be one of: {', '.join(schema['enum'])}.{hint}"
        case "type":
            types = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
            kinds = " or ".join(_KINDS[t] for t in types if t in _KINDS)
            fields = ", ".join(schema.get("properties", ()))
            return f"must be {kinds}." + (f" Its fields: {fields}." if fields else "")
        case "minItems" | "minLength":
            return "must not be empty."
        case "minProperties" | "maxProperties":
            return f"takes exactly one of: {', '.join(schema['properties'])}. For more, use a list."
        case "const":
            return f"must be {schema['const']}."
    return f"breaks the schema's `{rule}` rule."
