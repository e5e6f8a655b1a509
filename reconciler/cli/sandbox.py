import threading
from contextlib import suppress

import click

from reconciler.cli import console
from reconciler.cli.console import INTERRUPTED
from reconciler.cli.options import FILE_ONLY, Where, example, located
from reconciler.core.errors import KeyctlError, Refused
from reconciler.core.text import sanitize


@click.command(epilog=example("keyctl sandbox --port 8123"))
@located(hide=FILE_ONLY)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    help="The port on 127.0.0.1.  [default: any free one]",
)
def sandbox(where: Where, port: int) -> int:
    """Serve a local stand-in for the ClickHouse Cloud API.

    Use it to reach the keys of --sandbox from another client, such as curl.
    """
    from reconciler.operations.environments import sandbox_folder
    from reconciler.sandbox import KEY_ID, KEY_SECRET, ORGANIZATION_ID, Sandbox
    from reconciler.system import files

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
        console.out(sanitize(f"The sandbox is serving {folder}. Stop it with Ctrl-C."), err=True)
        with suppress(KeyboardInterrupt):  # It is how a server is meant to end.
            threading.Event().wait()
        return INTERRUPTED
