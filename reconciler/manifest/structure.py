"""Converts a manifest's YAML tree to plain data, and checks the data against the JSON Schema."""

from itertools import islice
from typing import Any, NamedTuple

from reconciler.core.errors import Diagnostic, SourceLocation, warning
from reconciler.core.text import quote
from reconciler.manifest import destination_settings, scalars
from reconciler.manifest.document import Document, FieldPath, Node, format_path
from reconciler.manifest.limits import MAX_ERRORS
from reconciler.manifest.scalar_warnings import warn_about_scalar, warn_about_unknown_placeholder
from reconciler.manifest.schema_errors import explain_violation
from reconciler.model.keys import Json
from reconciler.system.schema_files import flat_schema, validator


class SchemaCheck(NamedTuple):
    """A manifest as plain data, and the problems in that data."""

    data: Any  # Any part that has an error may have the wrong type.
    errors_by_path: dict[FieldPath, Diagnostic]
    warnings: list[Diagnostic]


def check_against_schema(document: Document) -> SchemaCheck:
    """Convert a parsed manifest to plain data, and find where the data breaks the schema.

    Only the first error for each field is kept, so the checks with the best messages come first.
    """
    checker = _SchemaChecker(document)
    data = checker.convert_node(document.root, flat_schema("manifest"), path=())
    checker.check_handles(data)
    checker.check_schema_rules(data)
    return SchemaCheck(data, checker.errors_by_path, checker.warnings)


class _SchemaChecker:
    """Collects the errors and the warnings of one manifest while converting and checking it."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.errors_by_path: dict[FieldPath, Diagnostic] = {}
        self.warnings: list[Diagnostic] = []

    def convert_node(self, node: Node, schema: Json, path: FieldPath) -> Any:
        """Convert a YAML node, and everything nested in it, to plain Python data.

        The node's JSON Schema decides each value's type. The look of the text never does.
        """
        if node.is_null:
            return None
        if isinstance(node.value, str):
            return self._convert_scalar(node.value, schema, path)
        if isinstance(node.value, list):
            return self._convert_list(node.value, schema, path)
        return self._convert_mapping(node.value, schema, path)

    def _convert_list(self, items: list[Node], schema: Json, path: FieldPath) -> list[Any]:
        """Convert the items of a YAML list to plain data, following the list's JSON Schema."""
        item_schema = schema.get("items")
        if not item_schema:
            return []  # No list belongs here. The schema check reports the wrong type later.

        return [
            self.convert_node(item, item_schema, (*path, index)) for index, item in enumerate(items)
        ]

    def _convert_mapping(self, fields: dict[str, Node], schema: Json, path: FieldPath) -> Json:
        """Convert the fields of a YAML mapping to plain data, following the mapping's JSON Schema.

        An unknown field keeps its name but loses its value, so that the name can be reported.
        """
        schemas_by_name = schema.get("properties", {})
        schema_of_other_fields = schema.get("additionalProperties")

        data: Json = {}
        for name, node in fields.items():
            field_schema = schemas_by_name.get(name, schema_of_other_fields)
            if field_schema:
                data[name] = self.convert_node(node, field_schema, (*path, name))
            else:
                data[name] = None
        return data

    def _convert_scalar(self, text: str, schema: Json, path: FieldPath) -> object:
        """Convert a YAML scalar to the kind of value that its schema expects, such as a duration.

        Invalid text is recorded as an error, and is returned unchanged.
        """
        # When keyctl loads the schema, it stores each definition's name, such as "duration", in
        # that definition's `$comment`.
        kind = schema.get("$comment", "")
        if kind == "argument":
            return text  # Spaces around a command's argument are deliberate, so they stay.

        trimmed_text = text.strip()
        try:
            value, advice = _read_text(trimmed_text, kind, path)
        except ValueError as error:
            message = f"{format_path(path)}: {_quote_unless_secret(text, kind)} {error}"
            self._add_error(path, message, self._document.location_of(path))
            return text

        if advice:
            message = f"{format_path(path)}: {advice}"
            self.warnings.append(warning(message, self._document.location_of(path)))
        return value

    def check_handles(self, data: Any) -> None:
        """Record an error for each invalid handle, which is a name in the manifest's `keys:`."""
        has_keys_section = isinstance(data, dict) and isinstance(data.get("keys"), dict)
        if not has_keys_section:
            return

        for handle in data["keys"]:
            try:
                scalars.read_handle(handle)
            except ValueError as error:
                path = ("keys", handle)
                message = f"{quote(handle, limit=60)} {error}"
                self._add_error(path, message, self._document.location_of_name(path))

    def check_schema_rules(self, data: Any) -> None:
        """Validate a manifest's data against the JSON Schema, and record each violation."""
        violations = validator("manifest").iter_errors(data)
        for violation in islice(violations, MAX_ERRORS):
            field_errors = explain_violation(violation, self._document)
            for error in islice(field_errors, MAX_ERRORS):
                self._add_error(error.path, error.message, error.location)

    def _add_error(self, path: FieldPath, message: str, location: SourceLocation) -> None:
        """Record an error for a field, unless that field has one or there are too many errors."""
        if path in self.errors_by_path or len(self.errors_by_path) >= MAX_ERRORS:
            return
        self.errors_by_path[path] = Diagnostic(message, location)


def _read_text(text: str, kind: str, path: FieldPath) -> tuple[object, str | None]:
    """Parse the text of a manifest field, and return its value and a warning or None.

    The warning is for a valid value that is probably a mistake. Invalid text raises ValueError.
    `kind` is the field's type in the schema, such as "duration".
    """
    # A field that says where to store a secret, such as a Vault path, has a parser of its own.
    parse_setting = destination_settings.find_reader(path)
    if parse_setting:
        setting = parse_setting(text)
        return setting, warn_about_unknown_placeholder(setting)
    return scalars.read_scalar(kind, text), warn_about_scalar(kind, text, path)


def _quote_unless_secret(text: str, kind: str) -> str:
    """Quote an invalid value for an error message, or say "this" if the value may be a secret."""
    if kind in scalars.KINDS_THAT_MAY_HOLD_SECRETS:
        return "this"
    return quote(text, limit=60)
