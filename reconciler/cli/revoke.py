import click

from reconciler.cli import console
from reconciler.cli.apply import is_approved
from reconciler.cli.options import Where, example, located
from reconciler.core.errors import KeyctlError


@click.command(epilog=example("keyctl revoke etl"))
@click.argument("key")
@located()
@click.option("--auto-approve", is_flag=True, help="Do not ask for approval.")
def revoke(where: Where, key: str, auto_approve: bool) -> int:
    """Disable a leaked key now.

    Run it first after a leak. KEY is the Key ID, the resource UUID or the handle, and never the
    secret. It then says whom to tell, and how to give the key a new credential.
    """
    from reconciler.operations import revoke

    def confirm(keys: list[str]) -> None:
        if not (auto_approve or is_approved("\n".join([*keys, "Disable now?"]), "--auto-approve")):
            raise KeyctlError("the revocation was cancelled. Nothing was changed.")

    with where.open() as workspace:
        done = revoke.revoke(workspace, key.strip(), confirm)
    console.out("\n".join(done.lines) + (" (sandbox)" if where.sandbox else ""))
    for trouble in done.troubles:
        console.error(trouble)
    return 1 if done.troubles else 0
