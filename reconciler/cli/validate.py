"""The `keyctl validate` command."""

from pathlib import Path
from typing import NamedTuple

import click

from reconciler.cli import console
from reconciler.cli.options import (
    API_AND_STATE_OPTIONS,
    CommonOptions,
    common_options,
    examples_epilog,
    format_option,
)
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.core.text import pluralize, sanitize, to_json


class _Validation(NamedTuple):
    """The result of checking one manifest."""

    diagnostics: list[Diagnostic]
    success_message: str | None = None  # Only a valid manifest has one.


@click.command(epilog=examples_epilog("keyctl validate staging.yaml prod.yaml"))
@click.argument("manifests", nargs=-1, type=click.Path(), metavar="[MANIFEST]...")
@common_options(hide=API_AND_STATE_OPTIONS)
@format_option("text", "json", "github")
def validate(common: CommonOptions, manifests: tuple[str, ...], output_format: str) -> int:
    """Check manifests for mistakes, without credentials.

    Use it while you edit a manifest, or as a pre-commit hook. It does not contact ClickHouse.
    """
    diagnostics: list[Diagnostic] = []
    success_messages = []
    for path in _paths_to_validate(common, manifests):
        validation = _validate_manifest(path)
        diagnostics += validation.diagnostics
        if validation.success_message is not None:
            success_messages.append(validation.success_message)

    _print_results(diagnostics, success_messages, output_format)
    if errors_in(diagnostics):
        return console.EXIT_ERROR
    return console.EXIT_SUCCESS


def _paths_to_validate(common: CommonOptions, arguments: tuple[str, ...]) -> list[Path]:
    """Return the manifests named by `--file` and the arguments, or else the default manifest."""
    if not arguments:
        return [common.manifest_path]

    paths = [Path(argument) for argument in arguments]
    if common.file:
        return [common.manifest_path, *paths]
    return paths


def _validate_manifest(path: Path) -> _Validation:
    """Read one manifest, and check its keys against the manifest's own `policy` section."""
    from reconciler.manifest import read_manifest
    from reconciler.planning.checks import policy

    try:
        manifest = read_manifest(path)
    except Refused as refusal:
        return _Validation(list(refusal.diagnostics))

    keys = manifest.keys.values()
    now = clock.now()
    policy_breaches = list(policy.find_breaches(manifest.policy, keys, now))
    warnings = [*manifest.warnings, *policy.warn_about_fixed_expiry(keys, now)]
    if policy_breaches:
        return _Validation(warnings + policy_breaches)

    key_count = pluralize(len(keys), "key")
    return _Validation(warnings, success_message=sanitize(f"Valid: {path}, with {key_count}."))


def _print_results(
    diagnostics: list[Diagnostic], success_messages: list[str], output_format: str
) -> None:
    """Print the results of `keyctl validate` as JSON, as GitHub Actions annotations, or as text."""
    if output_format == "json":
        from reconciler.views.json import validate_json

        console.print_text(to_json(validate_json(diagnostics)))
    elif output_format == "github":
        from reconciler.views.annotations import annotation

        annotations = [annotation(diagnostic) for diagnostic in diagnostics]
        console.print_text("\n".join(annotations + success_messages))
    else:
        console.print_diagnostics(diagnostics)
        for message in success_messages:
            console.print_prose(message)
