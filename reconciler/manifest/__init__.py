"""Reads a manifest, the YAML file that declares which API keys should exist.

The file's bytes become text (`source`), then a tree that knows the line of each value (`tree`),
then plain data that is checked against the schema (`structure`), and then desired keys (`desired`).
Last come the checks that a schema cannot express (`checks` and `collisions`).
"""

from collections.abc import Iterable
from pathlib import Path

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.manifest import checks, collisions, desired, source, structure, tree
from reconciler.model.manifest import Manifest


def read_manifest(path: Path) -> Manifest:
    """Read and validate a manifest file, or raise Refused with every error in the file."""
    return parse_manifest(source.read_text(path), str(path))


def parse_manifest(text: str, file: str) -> Manifest:
    """Parse and validate a manifest's text, or raise Refused with every error in the text.

    `file` is the file name that errors and warnings show.
    """
    document = tree.parse_yaml(text, file)
    schema_check = structure.check_against_schema(document)
    built = desired.build_manifest(schema_check, document)

    all_diagnostics = [
        *document.repeated_name_errors,
        *schema_check.errors_by_path.values(),
        *schema_check.warnings,
        *built.errors,
        *checks.check_manifest(built.manifest, document),
        *collisions.find_collisions(built.manifest.keys.values()),
    ]
    diagnostics = _unique_in_file_order(all_diagnostics)
    if errors_in(diagnostics):
        raise Refused(diagnostics)

    return built.manifest._replace(warnings=tuple(diagnostics), text=text)


def _unique_in_file_order(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Drop duplicate errors and warnings, and sort the rest by their position in the file."""
    unique_diagnostics = set(diagnostics)
    return sorted(
        unique_diagnostics, key=lambda diagnostic: (diagnostic.location, diagnostic.message)
    )
