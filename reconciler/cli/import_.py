import click

from reconciler.cli import console
from reconciler.cli.options import Where, located
from reconciler.core.text import count


@click.command("import")
@located()
def import_(where: Where) -> None:
    """Print a manifest for the live keys that are not yet managed."""
    from reconciler.views import manifest
    from reconciler.workflow import inspecting

    with where.open(where.manifest_if_any(may_be_new=True)) as workspace:
        live, keys, taken = inspecting.importable(workspace)
    console.out(manifest.imported(live, keys, taken, workspace.manifest.scope, where.sandbox))
    console.out(
        f"Found {count(len(keys), 'unmanaged key')}. Nothing is adopted until you apply.", True
    )
