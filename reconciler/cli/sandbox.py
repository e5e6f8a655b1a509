import threading
from contextlib import suppress

import click

from reconciler.cli import console
from reconciler.cli.options import Where, located
from reconciler.core.errors import KeyctlError, Refused
from reconciler.core.text import inert


@click.command()
@located(shown=False)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any free port]")
def sandbox(where: Where, port: int) -> None:
    """Serve the local stand-in API, for any client. It holds the same keys as --sandbox."""
    from reconciler.sandbox import KEY_ID, KEY_SECRET, ORGANIZATION_ID, Sandbox
    from reconciler.system import files
    from reconciler.workflow.environments import sandbox_folder

    legacy = False
    with suppress(Refused):
        legacy = where.manifest_if_any().role_model == "legacy"
    folder = sandbox_folder(where.path)
    try:
        server = Sandbox(folder, port, legacy)
    except OSError as error:
        raise KeyctlError(
            f"cannot start the sandbox on port {port}: {files.reason(error)}."
        ) from None
    with server:
        console.out(
            f"export CLICKHOUSE_API_URL={server.url}\n"
            f"export CLICKHOUSE_ORG_ID={ORGANIZATION_ID}\n"
            f"export CLICKHOUSE_CLOUD_API_KEY={KEY_ID}\n"
            f"export CLICKHOUSE_CLOUD_API_SECRET={KEY_SECRET}"
        )
        console.out(inert(f"The sandbox is serving {folder}. Stop it with Ctrl-C."), err=True)
        threading.Event().wait()
