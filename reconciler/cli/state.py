"""state list, show, rm, pull, push and unlock."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import OFFLINE, Where, example, formats, located, stack
from reconciler.core.errors import KeyctlError
from reconciler.core.text import did_you_mean, quote, sanitize, to_json

if TYPE_CHECKING:
    from reconciler.operations.workspace import Workspace

_options = stack(located(hide=OFFLINE), formats("text", "json"))


def _open(where: Where) -> AbstractContextManager["Workspace"]:
    from reconciler.model.manifest import Manifest

    # With --state, even a broken manifest does not stand in the way of a repair.
    return where.open(Manifest({}) if where.state else where.manifest_if_any())


def _print(form: str, lines: list[str], **content: object) -> None:
    if form == "json":
        console.out(to_json({"formatVersion": 1, **content}))
    elif lines:
        console.out("\n".join(map(sanitize, lines)))


@click.group(epilog=example("keyctl state list"))
def state() -> None:
    """Read or repair the state.

    You rarely need it. None of its commands changes a live key.
    """


@state.command("list", epilog=example("keyctl state list"))
@_options
def list_(where: Where, form: str) -> None:
    """List the recorded keys.

    Use it to look up a key's ID without credentials.
    """
    from reconciler.views import state as view

    with _open(where) as workspace:
        recorded = workspace.read_state()
        if recorded.organization_id is None:
            workspace.reporter.note(f"There is no state at {workspace.store.where} yet.")
    _print(form, list(view.listing(recorded)), keys=view.rows(recorded))


@state.command(epilog=example("keyctl state show etl"))
@click.argument("handle", required=False)
@_options
def show(where: Where, handle: str | None, form: str) -> None:
    """Show what is recorded of one key, or of all.

    Use it to see the settings that keyctl last applied.
    """
    from reconciler.state.records import encode_record
    from reconciler.views import state as view

    with _open(where) as workspace:
        recorded = workspace.read_state()
    rows = view.rows(recorded)
    handles = list(dict.fromkeys(row["handle"] for row in rows))
    if handle is not None and handle not in handles:
        raise KeyctlError(
            f"the state has no handle {quote(handle)}.{did_you_mean(handle, handles)}"
        )
    lines = [line for h in ([handle] if handle else handles) for line in view.details(recorded, h)]
    records = {h: encode_record(record) for h, record in sorted(recorded.current_keys().items())}
    if handle is None:
        _print(form, lines, records=records, keys=rows)
    else:
        own = [row for row in rows if row["handle"] == handle]
        _print(form, lines, handle=handle, **records.get(handle, {}), keys=own)


@state.command(epilog=example("keyctl state rm --pending etl"))
@click.argument("handles", nargs=-1, required=True, metavar="HANDLE...")
@click.option("--pending", is_flag=True, help="Forget only the handle's interrupted create.")
@_options
def rm(where: Where, handles: tuple[str, ...], pending: bool, form: str) -> None:
    """Stop managing keys, without deleting them.

    Use it for a repair. In a pipeline, list the handle under `forget` instead.
    """
    from reconciler.operations import state_edits

    with _open(where) as workspace:
        freed = state_edits.remove(workspace, handles, pending)
    lines = [
        f"Forgot {'the pending create of ' if pending else ''}{handle}."
        + (f" Now unmanaged, and not deleted: {', '.join(ids)}." if ids else "")
        for handle, ids in freed.items()
    ]
    _print(form, lines, removed=freed)


@state.command(epilog=example("keyctl state pull > copy.json"))
@located(hide=OFFLINE)
def pull(where: Where) -> None:
    """Print the state document.

    Use it for a backup, or with `state push` to move the state to another backend.
    """
    from reconciler.state import document

    with _open(where) as workspace:
        if (recorded := workspace.read_state()).organization_id is None:
            raise KeyctlError(f"there is no state at {workspace.store.where}.")
    click.echo(document.encode(recorded).decode(), nl=False)


@state.command(epilog=example("keyctl state push keys.state.json"))
@click.argument("statefile", type=click.Path(dir_okay=False))
@_options
def push(where: Where, statefile: str, form: str) -> None:
    """Store STATEFILE as the state.

    Use it to move the state to another backend, or to restore a copy.
    """
    from reconciler.operations import state_edits

    with _open(where) as workspace:
        message = state_edits.push(workspace, Path(statefile))
    _print(form, [message], message=message)


@state.command(epilog=example("keyctl state unlock"))
@_options
def unlock(where: Where, form: str) -> None:
    """Release the lock of a state in Git or S3.

    Use it when a run has died and you cannot wait 5 minutes for its lock to lapse.
    """
    with _open(where) as workspace:
        message = workspace.store.unlock()
    _print(form, [message], message=message)
