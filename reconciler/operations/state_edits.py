"""Edits of the state that touch no live key."""

from collections.abc import Sequence
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.text import did_you_mean, pluralize, quote
from reconciler.model.lifecycle import Keyring
from reconciler.operations.workspace import Workspace
from reconciler.state import document
from reconciler.state.local import LocalStore


def remove(
    workspace: Workspace, handles: Sequence[str], pending_only: bool
) -> dict[str, list[str]]:
    """Forget the handles. Returns the IDs of the keys that are now unmanaged, by handle."""
    with workspace.store.locked():
        state = workspace.read_state()
        owners = state.handles_by_key_id()
        known = {h for h in state.handles() if state[h].unfinished_creates or not pending_only}
        if pending_only:  # A plan calls a key that has yet to move by its new handle.
            moves = {
                h: key.moved_from for h, key in workspace.manifest.keys.items() if h not in known
            }
            handles = [moves.get(handle) or handle for handle in handles]
        for handle in handles:
            if handle not in known:
                what = "no pending create for" if pending_only else "no handle"
                raise KeyctlError(
                    f"the state has {what} {quote(handle)}.{did_you_mean(handle, known)}"
                )
        for handle in handles:
            state.transition(handle, Keyring.forget_creates if pending_only else Keyring.forget)
        freed = sorted(owners.keys() - state.handles_by_key_id().keys())
        state.serial += 1
        workspace.store.message = (
            f"keyctl: state rm {'--pending ' * pending_only}{' '.join(handles)}"
        )
        workspace.store.write(document.encode(state))
    return {handle: [key_id for key_id in freed if owners[key_id] == handle] for handle in handles}


def push(workspace: Workspace, path: Path) -> str:
    """Store a state file as the workspace's state, unless that would lose a later one."""
    data = LocalStore(path).read()
    if data is None:
        raise KeyctlError(f"there is no state file {path}.")
    state = workspace.require_same_organization(document.decode(data, str(path)), str(path))
    store = workspace.store
    with store.locked():
        current = store.read()
        try:
            stored = document.decode(current, store.where)
        except KeyctlError as error:
            raise KeyctlError(f"{error} To push over it, move it away first.") from None
        if stored != state:
            if stored.organization_id not in (None, state.organization_id):
                raise KeyctlError(f"{store.where} belongs to another organization than {path}.")
            if stored.organization_id and stored.serial >= state.serial:
                raise KeyctlError(
                    f"{store.where} has serial {stored.serial} and {path} has {state.serial}, so "
                    "this could undo later work. Nothing was changed."
                )
            store.message = f"keyctl: state push, of serial {state.serial}"
            store.write(document.encode(state))
    keys = pluralize(len(state.current_keys()), "key")
    return f"{store.where} now holds {path} ({keys}, serial {state.serial})."
