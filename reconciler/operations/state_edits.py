"""Edits of the state that touch no live key: `keyctl state rm`, `push` and `relocate`."""

from collections.abc import Sequence
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.text import did_you_mean, pluralize, quote, sanitize
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.state import State
from reconciler.operations.workspace import Workspace
from reconciler.state import Store, document
from reconciler.state.local import LocalStore


def remove_handles(
    workspace: Workspace, handles: Sequence[str], pending_only: bool
) -> dict[str, list[str]]:
    """Make keyctl forget the keys with these handles (names), without deleting the real keys.

    With `pending_only`, forget only the keys whose creation was interrupted. Return, for each
    handle, the IDs of the keys that keyctl no longer manages.
    """
    with workspace.store.locked():
        state = workspace.read_state()
        if pending_only:
            handles = _resolve_pending_handles(handles, state, workspace.manifest)
            command = "state rm --pending"
            forget = Keyring.forget_creates
        else:
            _require_handles(handles, set(state.handles()), complaint="no handle")
            command = "state rm"
            forget = Keyring.forget

        released_ids = {}
        for handle in dict.fromkeys(handles):  # Skips duplicates, and keeps the order.
            ids_before = set(state[handle].key_ids)
            state.transition(handle, forget)
            released_ids[handle] = sorted(ids_before.difference(state[handle].key_ids))
        workspace.write_state(state, message=f"keyctl: {command} {' '.join(handles)}")
    return released_ids


def _resolve_pending_handles(handles: Sequence[str], state: State, manifest: Manifest) -> list[str]:
    """Translate the handles given to `state rm --pending` into the handles that the state uses.

    The two differ for a key that is being renamed with `movedFrom`: a plan shows the new handle,
    but the state has the old handle until the rename is applied. Raises if the state has no
    interrupted create for one of the handles.
    """
    known_handles = {create.handle for create in state.unfinished_creates()}
    recorded_handles = []
    for handle in handles:
        key = manifest.keys.get(handle)
        if handle not in known_handles and key and key.moved_from:
            recorded_handles.append(key.moved_from)
        else:
            recorded_handles.append(handle)

    _require_handles(recorded_handles, known_handles, complaint="no pending create for")
    return recorded_handles


def _require_handles(handles: Sequence[str], known_handles: set[str], *, complaint: str) -> None:
    for handle in handles:
        if handle not in known_handles:
            hint = did_you_mean(handle, known_handles)
            raise KeyctlError(f"the state has {complaint} {quote(handle)}.{hint}")


def push_state(workspace: Workspace, path: Path) -> str:
    """Store a state file as the workspace's state, unless that would lose later work.

    Returns a message that says what the store holds now.
    """
    pushed_state = _read_state_file(workspace, path)

    store = workspace.store
    with store.locked():
        stored_state = _read_state_to_overwrite(store)
        if stored_state != pushed_state:
            _refuse_to_lose_work(stored_state, pushed_state, state_label=store.label, path=path)
            store.message = f"keyctl: state push, of serial {pushed_state.serial}"
            store.write(document.encode(pushed_state))

    keys = pluralize(len(pushed_state.current_keys()), "key")
    return f"{store.label} now holds {path} ({keys}, serial {pushed_state.serial})."


def relocate_state(workspace: Workspace, *, is_new_state: bool) -> str:
    """After a Git repository has moved, record its new address as the home of keyctl's state.

    The new address is that of this clone's remote. With `is_new_state`, the remote need not have
    the state's branch yet. Return a message for the user.
    """
    from reconciler.state.git import GitStore

    store = workspace.store
    if not isinstance(store, GitStore):
        raise KeyctlError(
            f"the state {store.label} is not on a Git branch, so it records no repository."
        )
    return sanitize(store.relocate(is_new_state=is_new_state))


def _read_state_file(workspace: Workspace, path: Path) -> State:
    state_bytes = LocalStore(path).read()
    if state_bytes is None:
        raise KeyctlError(f"there is no state file {path}.")
    state = document.decode(state_bytes, str(path))
    return workspace.require_same_organization(state, str(path))


def _read_state_to_overwrite(store: Store) -> State:
    """Read the stored state. A corrupt state is not overwritten, since it may hold later work."""
    state_bytes = store.read()
    try:
        return document.decode(state_bytes, store.label)
    except KeyctlError as error:
        raise KeyctlError(
            f"{error} keyctl does not overwrite a state that it cannot read. Move that state away "
            "first, and then push again."
        ) from None


def _refuse_to_lose_work(stored: State, pushed: State, *, state_label: str, path: Path) -> None:
    """Raise unless the stored state is empty, or is an earlier state of the same organization."""
    if stored.organization_id is None:
        return
    if stored.organization_id != pushed.organization_id:
        raise KeyctlError(f"{state_label} belongs to another organization than {path}.")
    if stored.serial >= pushed.serial:
        raise KeyctlError(
            f"{state_label} has serial {stored.serial} and {path} has {pushed.serial}, so the push "
            "could undo later work. The serial rises with each save, and the pushed state must "
            "have the higher one. Nothing was changed."
        )
