"""The `keyctl import` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog
from reconciler.core.text import pluralize


@click.command("import", epilog=examples_epilog("keyctl import > unmanaged.yaml"))
@common_options()
def import_(common: CommonOptions) -> None:
    """Print a manifest for the keys that are not managed yet.

    Use it to adopt keys that were made in the console. Copy the blocks that you want into your
    manifest, and run `keyctl apply`. This command itself changes nothing.
    """
    from reconciler.operations import reports
    from reconciler.views import manifest as manifest_view

    existing_manifest = common.read_optional_manifest(may_be_new=True)
    with common.open_workspace(existing_manifest) as workspace:
        state = workspace.read_state()
        candidates = reports.find_import_candidates(workspace, state)
        candidates = reports.without_keys_managed_elsewhere(workspace, candidates)

    manifest_text = manifest_view.render_import_manifest(
        candidates.live,
        candidates.keys,
        taken=candidates.taken_handles,
        scope=workspace.manifest.scope,
        sandbox=common.sandbox,
    )
    console.print_text(manifest_text)

    key_count = pluralize(len(candidates.keys), "unmanaged key")
    console.print_prose(
        f"Found {key_count}. keyctl adopts a key only after you put its block in your manifest "
        "and run `keyctl apply`.",
        err=True,
    )
