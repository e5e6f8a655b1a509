"""Finds out which keys the repository's other manifests and states manage.

Keys are recognized by their IDs alone, because anyone who can create a key can copy a name. A state
on S3 is not in the repository, and is not read.
"""

import os
from collections.abc import Collection
from pathlib import Path

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.manifest import desired, source, structure, tree
from reconciler.model.manifest import Manifest
from reconciler.operations.environments import Environment
from reconciler.state import document
from reconciler.state.local import LocalStore

_MANIFEST_ENDINGS = (".yaml", ".yml")
_STATE_ENDING = ".state.json"
# A file that has none of these texts is no state, imports no key and names no state branch.
_SIGNS_OF_MANIFEST_OR_STATE = ("organizationId", "importId", "git:")


def find_keys_managed_elsewhere(environment: Environment, key_ids: Collection[str]) -> set[str]:
    """Return those of the keys that another manifest or state in the repository manages."""
    return set(find_managing_files(environment, key_ids))


def find_managing_files(environment: Environment, key_ids: Collection[str]) -> dict[str, Path]:
    """Find out which of these keys are managed by another manifest in the repository.

    The result maps each such key's ID to the path of that manifest.
    """
    if not key_ids:
        return {}

    manifests_by_key_id = {}
    for file in _files_of_other_manifests(environment):
        manifest_file = _owning_manifest(file)
        if manifest_file is None:
            continue  # The file is neither a manifest nor the state of a manifest.

        if file.name.endswith(_STATE_ENDING):
            managed_ids = _keys_in_state_file(file)
        else:
            managed_ids = _keys_of_manifest(environment, file)
        for key_id in managed_ids.intersection(key_ids):
            manifests_by_key_id[key_id] = manifest_file
    return manifests_by_key_id


def _owning_manifest(file: Path) -> Path | None:
    """Return the file itself if it is YAML, its manifest if it is a state file, or else None."""
    if file.name.endswith(_MANIFEST_ENDINGS):
        return file
    if file.name.endswith(_STATE_ENDING):
        return _manifest_using_state_file(file)
    return None


def _manifest_using_state_file(state_file: Path) -> Path | None:
    """Return the manifest that keeps its state in this file, such as a.yaml for a.state.json.

    Return None for a stray state file, such as a backup. Nobody manages keys through such a file.
    """
    stem = state_file.name.removesuffix(_STATE_ENDING)
    for ending in (*_MANIFEST_ENDINGS, ".json"):
        manifest_file = state_file.with_name(stem + ending)
        # A manifest with a `backend` keeps its state elsewhere, so it does not use this file.
        if manifest_file.is_file() and _read_valid_parts(manifest_file).backend is None:
            return manifest_file
    return None


def _files_of_other_manifests(environment: Environment) -> list[Path]:
    """List the files that may be another manifest, or the state of another manifest."""
    own_files = (environment.file, environment.local_state, environment.committed_state_file())
    own_paths = {os.path.realpath(file) for file in own_files if file}

    other_files = []
    for file in _files_to_search(environment):
        is_copy_of_unsaved_state = ".errored." in file.name
        if os.path.realpath(file) not in own_paths and not is_copy_of_unsaved_state:
            other_files.append(file)
    return other_files


def _files_to_search(environment: Environment) -> list[Path]:
    """List the files in the repository whose text looks like a manifest or a state.

    Outside a Git repository, or if Git cannot read it, list all the files in the manifest's folder.
    """
    from reconciler.system.git import Git, GitError

    patterns = [f"-e{text}" for text in _SIGNS_OF_MANIFEST_OR_STATE]
    try:
        root = environment.git.ask("rev-parse", "--show-toplevel")
        if root is not None:
            # List the text files (-l, -I) that contain any of the fixed strings (-F). Each name
            # ends with a NUL (-z).
            listing = Git(Path(root)).ask("grep", "--untracked", "-l", "-z", "-I", "-F", *patterns)
            return [Path(root, name) for name in (listing or "").split("\0") if name]
    except GitError as error:
        environment.reporter.note(
            f"warning: the keys of manifests in other folders may be reported as unmanaged: {error}"
        )
    return [file for file in environment.file.parent.glob("*") if file.is_file()]


def _keys_in_state_file(file: Path) -> set[str]:
    """Return the IDs of the keys that a state file records, or none if it is no usable state."""
    try:
        state = document.decode(LocalStore(file).read(), str(file))
    except KeyctlError:
        return set()
    return set(state.handles_by_key_id())


def _keys_of_manifest(environment: Environment, file: Path) -> set[str]:
    """Return the IDs of the keys that another manifest imports, or records in a state in Git.

    keyctl reads only the state branch that the manifest names. If it read every branch, anyone with
    push access could add one that makes an unmanaged key look managed.
    """
    manifest = _read_valid_parts(file)
    key_ids = {key.import_id for key in manifest.keys.values() if key.import_id}

    backend = manifest.backend
    if backend and backend.startswith("git:") and backend != environment.backend:
        key_ids |= _keys_on_state_branch(environment, backend)
    return key_ids


def _read_valid_parts(file: Path) -> Manifest:
    """Read as much of a manifest as is valid, so that another team's typo does not hide its keys.

    A file that is not a manifest at all gives an empty manifest.
    """
    try:
        parsed = tree.parse_yaml(source.read_text(file), str(file))
        schema_check = structure.check_against_schema(parsed)
        manifest = desired.build_manifest(schema_check, parsed).manifest
    except KeyctlError:
        return Manifest(keys={})

    if ("backend",) in schema_check.errors_by_path:
        return manifest._replace(backend=None)  # Do not look for a state at an invalid address.
    return manifest


def _keys_on_state_branch(environment: Environment, backend: str) -> set[str]:
    """Return the IDs of the keys that a `git:NAME` state records, or warn if it cannot be read.

    The branch is fetched from the remote, because a CI job's checkout has only its own branch.
    """
    from reconciler.state.git import GitStore

    store = GitStore(backend, environment.git, clock.now, environment.reporter)
    try:
        state = document.decode(store.read(), backend)
    except KeyctlError as error:
        environment.reporter.note(
            f"warning: the keys of {sanitize(backend)} may be reported as unmanaged: {error}"
        )
        return set()
    return set(state.handles_by_key_id())
