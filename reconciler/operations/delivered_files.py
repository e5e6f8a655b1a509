"""Finds the encrypted files that keyctl wrote for a key, in the checkout and in Git's commits."""

import os
from typing import TYPE_CHECKING, NamedTuple

from reconciler.destinations.encrypted import EncryptedFile
from reconciler.model.destination import DeliveryContext
from reconciler.model.record import KeyRecord

if TYPE_CHECKING:
    from reconciler.system.git import Git


class DeliveredFile(NamedTuple):
    """An encrypted file that keyctl wrote, and the hash by which the state recognizes it."""

    destination: EncryptedFile
    context: DeliveryContext
    write_marker: str

    @property
    def path(self) -> str:
        """The file's path without symbolic links, because Git accepts no path through one."""
        return os.path.realpath(self.destination.file_path(self.context))

    def is_in_checkout(self) -> bool:
        """Return whether the checkout has the file as keyctl wrote it."""
        content = self.destination.read_content(self.context)
        return content is not None and self._is_delivered_content(content)

    def is_in_commit(self, git: "Git", commit: str) -> bool:
        """Return whether a Git commit contains this secret file exactly as keyctl wrote it."""
        blob_id = self._blob_id_in(git, commit)
        if blob_id is None:
            return False
        if self._is_delivered_content(git.raw("cat-file", "blob", blob_id)):
            return True

        # The bytes differ, but a Git filter such as LFS can cause that. So check in two steps: the
        # file on disk must be the file that keyctl wrote, and Git must hash it to the commit's
        # blob.
        disk_has_delivered_file = self.destination.has_write_marker(self.context, self.write_marker)
        if not disk_has_delivered_file:
            return False
        return git("hash-object", self.path) == blob_id

    def would_be_pulled(self, git: "Git", main_commit: str) -> bool:
        """Tell whether pulling the main branch would bring in this secret file as keyctl wrote it.

        `main_commit` is that branch's latest commit. A pull does not repair a file that someone has
        edited or deleted in the checkout.
        """
        from reconciler.system import history

        has_local_edit = bool(git("status", "--porcelain", "--", self.path))
        commits_to_pull = history.commits_beyond_checkout(git, main_commit)
        pull_changes_file = bool(git("rev-list", "-1", *commits_to_pull, "--", self.path))
        return pull_changes_file and not has_local_edit and self.is_in_commit(git, main_commit)

    def _is_delivered_content(self, content: bytes) -> bool:
        if self.destination.has_converted_line_ends(content):
            return False  # The hash may ignore line ends, but the file no longer decrypts.
        return self.destination.content_has_write_marker(content, self.write_marker)

    def _blob_id_in(self, git: "Git", commit: str) -> str | None:
        """Return Git's ID for the file's content in a commit, or None if it has no such file."""
        tree_entry = git("ls-tree", commit, "--", self.path)
        if not tree_entry:
            return None
        _mode, _type, blob_id, *_name = tree_entry.split()
        return blob_id


def delivered_files(record: KeyRecord, context: DeliveryContext) -> list[DeliveredFile]:
    """List the encrypted files to which keyctl has written a key's secret.

    Each comes with the hash (write marker) by which keyctl recognizes what it wrote there.
    """
    assert record.receipt is not None  # The receipt records what keyctl wrote to each destination.
    secret_files = []
    for destination in record.destinations:
        if isinstance(destination, EncryptedFile):
            write_marker = record.receipt.write_marker_at(destination.label) or ""
            secret_files.append(DeliveredFile(destination, context, write_marker))
    return secret_files
