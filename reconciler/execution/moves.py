"""Carries out `movedFrom`: a key's records and files follow it to its new handle."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from reconciler import destinations
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.destinations.file import FileDestination
from reconciler.execution.run import Run
from reconciler.model.changes import Move
from reconciler.model.credential import Receipt
from reconciler.model.destination import slots_of
from reconciler.model.lifecycle import Keyring


class FileMove(NamedTuple):
    """A secret's file that must be renamed, and the destination that will own it."""

    old_file: Path
    new_destination: FileDestination


def pending_file_moves(
    contexts: DeliveryContexts, move: Move, managed_key_ids: Collection[str]
) -> list[FileMove]:
    """List the secret files to rename because a key's manifest entry (handle) was renamed.

    For example, renaming `etl` to `loader` moves `etl.json` to `loader.json`. `managed_key_ids` are
    this manifest's keys. In a shared secrets folder, the files of other keys are left alone.
    """
    old_context = contexts.for_handle(move.old_handle)
    new_context = contexts.for_handle(move.handle)

    file_moves = []
    for old_destination, new_destination in _file_destinations_before_and_after(contexts, move):
        # `file_to_move` returns the path of the destination's file, or None if it has no file.
        file_under_old_name = old_destination.file_to_move(old_context, managed_key_ids)
        if not file_under_old_name:
            continue

        file_under_new_name = new_destination.file_to_move(new_context, managed_key_ids)
        is_already_in_place = file_under_new_name == file_under_old_name  # As with a fixed path.
        if not is_already_in_place:
            file_moves.append(FileMove(file_under_old_name, new_destination))
    return file_moves


def _file_destinations_before_and_after(
    contexts: DeliveryContexts, move: Move
) -> Iterator[tuple[FileDestination, FileDestination]]:
    """Yield the old and the new place of each secret file of a key that is being renamed.

    Renaming `etl` to `loader` turns `secrets/etl.json.age` into `secrets/loader.json.age`, if the
    manifest now lists that path. Otherwise both halves of the pair are the same.
    """
    paths_in_manifest = slots_of(move.after.destinations)  # A file's slot is its path.
    # Also check the default secrets folder, which may hold a file even if it is not declared.
    old_destinations = (*move.before.destinations, destinations.DEFAULT)

    # These are the same as `old_destinations`, unless a sandbox run redirects them to its folder.
    old_destinations_in_this_run = contexts.effective_destinations(old_destinations)

    for before in old_destinations_in_this_run:
        if isinstance(before, FileDestination):
            after = before.after_move(move.old_handle, move.handle, paths_in_manifest)
            yield before, after


def carry_out(run: Run, move: Move) -> None:
    """Apply the renaming of a manifest entry (handle) to its secret files, and then to the state.

    The state goes last. If keyctl is killed in between, the next run still sees the old name there,
    and finishes the renaming.
    """
    receipt = _move_files(run, move)  # The receipt says where the key's secret is stored.
    run.journal.move(move.old_handle, move.handle)

    # Update the key's record with the secret's new location. If the state has no current key for
    # the handle, start from the plan's copy of the record.
    record = run.journal[move.handle].current or move.before
    moved_record = record._replace(destinations=move.after.destinations, receipt=receipt)
    run.journal.transition(move.handle, Keyring.set_current, moved_record)


def _move_files(run: Run, move: Move) -> Receipt | None:
    """Rename a key's secret files after its manifest entry (handle) has been renamed.

    Return the key's receipt, which is the state's record of the delivery. If a file in Git was
    renamed, the receipt names any pull request or commit that is still to be merged.
    """
    context = run.contexts.for_handle(move.handle)
    # Another manifest may use the same secrets folder, so rename only our own keys' files.
    managed_key_ids = run.journal.snapshot().handles_by_key_id().keys()
    receipt = move.after.receipt

    for old_file, destination in pending_file_moves(run.contexts, move, managed_key_ids):
        destination.adopt_file(context, old_file)  # Moves the file to its new path.

        if isinstance(destination, EncryptedFile):
            # Encrypted files are kept in Git, so the renaming must be committed.
            new_file_in_git = destination.file_path(context)
            run.contexts.files_to_commit.update((old_file, new_file_in_git))
            # Publishing returns what is left to merge, if anything. The latest answer counts.
            pending_merge = run.publish_files([old_file, new_file_in_git])
            if receipt:
                receipt = receipt._replace(pending_merge=pending_merge)
    return receipt
