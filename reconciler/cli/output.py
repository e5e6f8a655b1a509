"""The `keyctl output` command."""

from pathlib import Path

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog, format_option
from reconciler.core.masking import mask_if_secret
from reconciler.core.text import to_json


@click.command(
    epilog=examples_epilog(
        "keyctl output etl | jq -r .keySecret",
        '(vars=$(keyctl output etl --format env) && eval "$vars" && ./my-app)',
    )
)
@click.argument("handle")
@common_options()
@format_option("json", "env")
@click.option(
    "--secrets-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Look in this secrets folder.  [default: the folder that apply used]",
)
def output(
    common: CommonOptions, handle: str, output_format: str, secrets_dir: Path | None
) -> None:
    """Print a key's current credential.

    Use it to give the credential to an application or a shell. keyctl reads the credential from
    one of the key's destinations, and checks that it belongs to the current key. To keep secrets
    out of logs, the command refuses to run if the environment variable CI is set.

    The env format exports CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET. keyctl signs
    in with the same variables, so set them in a subshell, as the second example does.
    """
    from reconciler.operations.output import read_current_credential, refuse_in_ci
    from reconciler.views.credential import credential_json, shell_exports

    mask_if_secret(handle)
    refuse_in_ci()
    with common.open_workspace(common.read_manifest_for_report()) as workspace:
        credential = read_current_credential(workspace, handle, secrets_dir)

    if output_format == "env":
        console.print_text(shell_exports(credential))
    else:
        console.print_text(to_json(credential_json(handle, credential, common.sandbox)))
