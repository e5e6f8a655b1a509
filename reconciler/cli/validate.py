from pathlib import Path

import click

from reconciler.cli import console
from reconciler.cli.options import FILE_ONLY, Where, example, formats, located
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.core.text import pluralize, sanitize, to_json


@click.command(epilog=example("keyctl validate staging.yaml prod.yaml"))
@click.argument("manifests", nargs=-1, type=click.Path(), metavar="[MANIFEST]...")
@located(hide=FILE_ONLY)
@formats("text", "json", "github")
def validate(where: Where, manifests: tuple[str, ...], form: str) -> int:
    """Check manifests for mistakes, without credentials.

    Use it while you edit, or as a pre-commit hook.
    """
    from reconciler.manifest import read_manifest
    from reconciler.planning.checks import policy

    found: list[Diagnostic] = []
    valid = []
    named = [where.path] if where.file or not manifests else []
    for path in [*named, *map(Path, manifests)]:
        try:
            manifest = read_manifest(path)
        except Refused as refused:
            found += refused.diagnostics
            continue
        keys, now = manifest.keys.values(), clock.now()
        breaches = list(policy.find_breaches(manifest.policy, keys, now))
        found += [*manifest.warnings, *policy.warn_about_fixed_expiry(keys, now), *breaches]
        valid += (
            [] if breaches else [f"Valid: {path}, with {pluralize(len(manifest.keys), 'key')}."]
        )
    if form == "json":
        from reconciler.views.json import validate_json

        console.out(to_json(validate_json(found)))
    elif form == "github":
        from reconciler.views.annotations import annotation

        console.out("\n".join([*map(annotation, found), *map(sanitize, valid)]))
    else:
        console.diagnose(found)
        for line in valid:
            console.out(sanitize(line))
    return 1 if errors_in(found) else 0
