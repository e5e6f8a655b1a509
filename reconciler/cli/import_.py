"""The `keyctl import` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import Where, example, located
from reconciler.core.text import pluralize


@click.command("import", epilog=example("keyctl import > unmanaged.yaml"))
@located()
def import_(where: Where) -> None:
    """Print a manifest for the keys that are not managed yet.

    Use it to adopt keys that were made in the console: copy the blocks you want into your
    manifest, and apply.
    """
    from reconciler.operations import reports
    from reconciler.views import manifest as manifest_view

    existing_manifest = where.manifest_if_any(may_be_new=True)
    with where.open(existing_manifest) as workspace:
        state = workspace.read_state()
        candidates = reports.importable(workspace, state)

    manifest_text = manifest_view.imported(
        candidates.live,
        candidates.keys,
        taken=candidates.taken_handles,
        scope=workspace.manifest.scope,
        sandbox=where.sandbox,
    )
    console.out(manifest_text)

    key_count = pluralize(len(candidates.keys), "unmanaged key")
    console.out(f"Found {key_count}. Nothing is adopted until you apply.", err=True)
