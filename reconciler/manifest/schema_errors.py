"""Turns jsonschema's violations into messages that a manifest's author can act on."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from reconciler.core.errors import SourceLocation
from reconciler.core.text import did_you_mean, quote
from reconciler.manifest import field_hints
from reconciler.manifest.document import Document, FieldPath, format_path
from reconciler.model.credential import CREDENTIAL_PARTS
from reconciler.model.keys import Json

if TYPE_CHECKING:
    from jsonschema import ValidationError

_WORDS_BY_JSON_TYPE = {
    "integer": "a whole number",
    "object": "a mapping",
    "array": "a list",
    "string": "text",
    "boolean": "true or false",
}


class FieldError(NamedTuple):
    """An error about one field of a manifest."""

    path: FieldPath
    message: str
    location: SourceLocation


class _Violation(NamedTuple):
    """A value that breaks one rule of the JSON Schema."""

    rule: object  # The schema's keyword, such as "type" or "enum".
    schema: Any  # The part of the schema that holds the rule.
    value: Any
    path: FieldPath


def explain_violation(error: "ValidationError", document: Document) -> Iterator[FieldError]:
    """Turn one error from jsonschema into a readable error for each field that is at fault."""
    # The schema's `propertyNames` rule rejects invalid names under `keys:`. `check_handles` has
    # already reported those names, with a clearer message.
    if "propertyNames" in error.schema_path:
        return

    violation = _Violation(
        rule=error.validator,
        schema=error.schema,
        value=error.instance,
        path=tuple(error.absolute_path),
    )
    if _is_caused_by_unknown_field(violation):
        return  # The unknown field gets an error of its own.
    if violation.rule == "additionalProperties":
        yield from _report_unknown_fields(violation, document)
    elif violation.rule == "required":
        yield from _report_missing_fields(violation, document)
    else:
        message = f"{format_path(violation.path)} {_describe_invalid_value(violation)}"
        yield FieldError(violation.path, message, document.location_of(violation.path))


def _is_caused_by_unknown_field(violation: _Violation) -> bool:
    """Return whether a "too many fields" error would go away if the unknown fields were removed.

    Such an error is not worth showing, because each unknown field gets an error of its own.
    """
    if violation.rule != "maxProperties" or "properties" not in violation.schema:
        return False
    known_names = violation.value.keys() & violation.schema["properties"].keys()
    limit: int = violation.schema["maxProperties"]
    return len(known_names) <= limit


def _report_unknown_fields(violation: _Violation, document: Document) -> Iterator[FieldError]:
    """Yield an error for each field of a mapping that the schema does not know."""
    known_names = violation.schema["properties"]
    is_top_level = violation.path == ()

    for name in violation.value:
        # Authors may add their own top-level `x-` fields, for example to hold YAML anchors.
        is_extension = is_top_level and name.startswith("x-")
        if name in known_names or is_extension:
            continue

        hint = field_hints.hint_for_unknown_field(name, violation.path, document)
        message = f"{format_path(violation.path)}: unknown field {quote(name, limit=60)}. {hint}"
        field_path = (*violation.path, name)
        yield FieldError(field_path, message, document.location_of_name(field_path))


def _report_missing_fields(violation: _Violation, document: Document) -> Iterator[FieldError]:
    """Yield an error for each field that the schema requires and that a mapping lacks."""
    for name in violation.schema["required"]:
        if name not in violation.value:
            message = f"{format_path(violation.path)}: `{name}` is required."
            field_path = (*violation.path, name)
            yield FieldError(field_path, message, document.location_of_name(field_path))


def _describe_invalid_value(violation: _Violation) -> str:
    """Say what is wrong with a manifest's value, in words that follow the field's name."""
    if violation.value is None and violation.path == ("keys",):
        return "is empty, which would delete every managed key. Write `keys: {}` if you mean that."

    is_whole_manifest = violation.path == ()
    if violation.value is None and not is_whole_manifest:
        return "has no value. Give it a value, or remove the field."

    specific_advice = _describe_common_mistake(violation)
    if specific_advice:
        return specific_advice
    return _describe_broken_rule(violation)


def _describe_common_mistake(violation: _Violation) -> str | None:
    """Give specific advice for a schema violation whose intent is clear, or else return None."""
    # YAML reads the unquoted placeholder `{handle}` as a mapping with one empty field.
    if violation.rule == "type" and violation.value == {"handle": None}:
        return 'needs quotes, or YAML takes it for a mapping: "{handle}".'

    match violation.rule, violation.path:
        case "type", (*_, "queryEndpoints"):
            return "must be `ignore`, or a list such as [{service: analytics}]."
        case "enum", (*_, "fields", name) if name in CREDENTIAL_PARTS:
            # The author wrote `keyId: username` instead of `username: keyId`.
            return (
                "is the wrong way round. Put the name that the destination should use first, as "
                f"in `username: {name}`."
            )
        case "type", ("keys", str(handle)):
            # An entry under `keys:` is not a mapping, so it may be a misplaced field.
            return field_hints.describe_field_read_as_handle(handle)
    return None


def _describe_broken_rule(violation: _Violation) -> str:
    """Turn a broken JSON Schema rule into plain words, such as "must not be empty".

    The wording for the `min...` and `max...` rules assumes a limit of 1, as is usual in this
    schema.
    """
    schema = violation.schema
    match violation.rule:
        case "enum":
            return _describe_choices(violation.value, schema["enum"])
        case "type":
            return _describe_expected_type(schema)
        case "minItems" | "minLength":
            return "must not be empty."
        case "minProperties" if "properties" not in schema:  # A mapping with freely named fields.
            return "must not be empty."
        case "minProperties" | "maxProperties":
            # A mapping with fixed fields and a size limit says where to store a secret. It must
            # name exactly one store, such as `vault:`.
            return (
                f"takes exactly one of: {', '.join(schema['properties'])}. For several "
                "destinations, use a list."
            )
        case "const":
            return f"must be {schema['const']}."
    return f"breaks the schema's `{violation.rule}` rule."


def _describe_choices(value: object, choices: list[str]) -> str:
    """List the values that a field allows, and suggest the one closest to the invalid value."""
    message = f"must be one of: {', '.join(choices)}."
    if isinstance(value, str):
        message += did_you_mean(value, choices)
    return message


def _describe_expected_type(schema: Json) -> str:
    """Say which types a JSON Schema allows, and which fields it has if it is a mapping."""
    json_types = schema["type"]
    if not isinstance(json_types, list):
        json_types = [json_types]

    type_names = [_WORDS_BY_JSON_TYPE[name] for name in json_types if name in _WORDS_BY_JSON_TYPE]
    message = f"must be {' or '.join(type_names)}."

    field_names = schema.get("properties")
    if field_names:
        message += f" Its fields are: {', '.join(field_names)}."
    return message
