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
    from reconciler.views import manifest

    with where.open(where.manifest_if_any(may_be_new=True)) as workspace:
        live, keys, taken = reports.importable(workspace, workspace.read_state())
    console.out(manifest.imported(live, keys, taken, workspace.manifest.scope, where.sandbox))
    console.out(
        f"Found {pluralize(len(keys), 'unmanaged key')}. Nothing is adopted until you apply.", True
    )
