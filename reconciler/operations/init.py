"""`keyctl init`: writes a manifest of an organization's keys, and a CI pipeline if it can."""

from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import pluralize
from reconciler.model.keys import LiveOrganization
from reconciler.model.state import State
from reconciler.operations import checkout, init_advice, other_manifests, reports
from reconciler.operations.init_first_check import warn_about_first_check
from reconciler.operations.workspace import Workspace
from reconciler.scaffold import gitlab, upgrade
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.pipeline import NoPipeline, Pipeline
from reconciler.scaffold.repository import SCHEMA_FILE, UserRepository
from reconciler.system import files
from reconciler.system.schema_files import schema_text
from reconciler.views import manifest as manifest_view

_MANIFEST_HEADER = """\
# yaml-language-server: $schema={schema}
# Each key below is imported as it is, so keyctl has never seen its secret. To get a new secret for
# a key, run `keyctl rotate HANDLE`, or give the key a `secret` destination and apply that edit.
# The old key then works until its users have switched, and for `maxOverlap` at most.
"""


class InitResult(NamedTuple):
    """What `keyctl init` has to tell the user."""

    file_outcomes: list[str]  # Whether each file was written or kept.
    pipeline_note: str  # What the pipeline runs, or how to add a pipeline later.
    credential_advice: list[str]
    setup_instructions: list[str]
    warnings: list[str]


class _NewFile(NamedTuple):
    """A file that `keyctl init` writes unless it exists."""

    label: str  # The file's name in messages.
    path: Path
    text: str


class _ManifestDraft(NamedTuple):
    """A manifest that imports an organization's keys, and is not written yet."""

    text: str
    summary: str  # Completes the line that says whether the manifest was written.
    organization: LiveOrganization


def initialize(workspace: Workspace, pipeline: Pipeline | NoPipeline, sandbox: bool) -> InitResult:
    """Write a manifest, its JSON Schema and any CI pipeline, except for files that exist already.

    `sandbox` is true if the keys come from keyctl's local imitation of the API.
    """
    is_new_manifest = not workspace.manifest.text
    draft = _draft_manifest(workspace, sandbox)  # This asks the API. If it fails, write nothing.
    if isinstance(pipeline, Pipeline):
        result = _write_with_pipeline(workspace, draft, pipeline)
    else:
        why_no_pipeline = pipeline
        result = _write_without_pipeline(workspace, draft, why_no_pipeline)

    if is_new_manifest:
        # Warn now if the user's first `keyctl apply` or `keyctl check` is going to fail.
        result.warnings.extend(warn_about_first_check(workspace, draft.organization))
    return result


def _write_with_pipeline(
    workspace: Workspace, draft: _ManifestDraft, pipeline: Pipeline
) -> InitResult:
    """Write the manifest, its schema and the pipeline, and list how to set up the CI host."""
    repository = pipeline.repository
    source = pipeline.source  # The Git URL and revision from which the CI jobs install keyctl.
    layout = repository.pipeline_layout(workspace.manifest, source)
    warnings = _warn_about_existing_files(repository, layout)

    texts_by_name = {
        repository.manifest_path: draft.text,
        repository.schema_path.as_posix(): schema_text("manifest"),
        **repository.pipeline_files(layout),
    }
    # `files.inside` can refuse a path, so check every path before the first write.
    new_files = [
        _NewFile(name, files.inside(repository.root, name), text)
        for name, text in texts_by_name.items()
    ]

    file_outcomes = _write_missing_files(new_files, draft.summary)

    return InitResult(
        file_outcomes=file_outcomes,
        pipeline_note=(
            f"A new pipeline applies from the branch {repository.branch}, and installs keyctl "
            f"from\n{source.url}@{source.ref}"
        ),
        credential_advice=init_advice.advise_on_credentials(draft.organization, has_pipeline=True),
        setup_instructions=[
            # The user may first have to move the state and the secrets off their own machine.
            *init_advice.steps_to_leave_laptop(workspace, repository),
            *repository.setup_instructions(layout),
        ],
        warnings=warnings,
    )


def _write_without_pipeline(
    workspace: Workspace, draft: _ManifestDraft, decision: NoPipeline
) -> InitResult:
    """Write the manifest and its schema, and list the steps for running keyctl by hand."""
    folder = workspace.file.parent
    texts_by_name = {workspace.file.name: draft.text, SCHEMA_FILE: schema_text("manifest")}
    new_files = [
        _NewFile(str(folder / name), files.inside(folder, name), text)
        for name, text in texts_by_name.items()
    ]

    return InitResult(
        file_outcomes=_write_missing_files(new_files, draft.summary),
        pipeline_note=init_advice.how_to_add_pipeline(workspace, decision),
        credential_advice=init_advice.advise_on_credentials(draft.organization, has_pipeline=False),
        setup_instructions=init_advice.steps_without_pipeline(workspace),
        warnings=[],
    )


def _draft_manifest(workspace: Workspace, is_sandbox: bool) -> _ManifestDraft:
    """Draft the text of a manifest that imports the organization's keys, for `keyctl init`.

    If the user has a manifest already, `init` keeps it. The draft is then only compared with that
    file, so that `init` can say whether the file is up to date.

    If `is_sandbox` is true, the text notes that the keys come from a local imitation of the API.
    """
    manifest_exists = bool(workspace.manifest.text)
    if manifest_exists:
        return _draft_to_compare_with_existing_file(workspace, is_sandbox)
    return _draft_new_manifest(workspace, is_sandbox)


def _draft_to_compare_with_existing_file(workspace: Workspace, is_sandbox: bool) -> _ManifestDraft:
    """Draft a manifest of all the organization's keys, to compare with the user's manifest.

    The draft is never written. It only tells `keyctl init` whether the user's file is up to date.
    """
    no_managed_keys = State()  # List every key, including those that keyctl manages already.
    candidates = reports.find_import_candidates(workspace, no_managed_keys)
    text = _render_manifest(workspace, candidates, is_sandbox)
    return _ManifestDraft(text, summary="", organization=candidates.live)


def _draft_new_manifest(workspace: Workspace, sandbox: bool) -> _ManifestDraft:
    """Draft a first manifest, which imports the organization's existing keys.

    Keys that another manifest in the repository manages are left out. Otherwise both manifests
    would rotate or delete them.
    """
    state = _require_empty_state(workspace)
    candidates = reports.find_import_candidates(workspace, state)

    candidate_ids = {key.id for key in candidates.keys}
    ids_managed_elsewhere = _find_ids_managed_elsewhere(workspace, candidate_ids)
    keys = [key for key in candidates.keys if key.id not in ids_managed_elsewhere]

    # The summary continues a line such as "Wrote keys.yaml".
    summary = f", with {pluralize(len(keys), 'key')} to import"
    if ids_managed_elsewhere:
        summary += (
            f", and without {pluralize(len(ids_managed_elsewhere), 'key')} that another manifest "
            "here manages"
        )

    text = _render_manifest(workspace, candidates._replace(keys=keys), sandbox)
    return _ManifestDraft(text, summary, candidates.live)


def _find_ids_managed_elsewhere(workspace: Workspace, candidate_ids: set[str]) -> set[str]:
    """Return those of the given key IDs that another manifest or its state contains."""
    # Search the whole Git repository first.
    mentions = checkout.find_mentions_elsewhere(workspace.environment, candidate_ids)
    ids_managed_elsewhere = {key_id for _, key_id in mentions}
    # That search finds nothing outside Git. This second search then covers the manifest's folder.
    ids_managed_elsewhere |= other_manifests.find_keys_managed_elsewhere(
        workspace.environment, candidate_ids
    )
    return ids_managed_elsewhere


def _render_manifest(
    workspace: Workspace, candidates: reports.ImportCandidates, sandbox: bool
) -> str:
    """Return the whole text of a manifest that imports these keys."""
    body = manifest_view.render_import_manifest(
        candidates.live,
        candidates.keys,
        candidates.taken_handles,
        scope=None,
        sandbox=sandbox,
        backend=workspace.manifest.backend,
        stands_alone=True,  # A whole manifest, and not blocks to copy into another.
    )
    return f"{_MANIFEST_HEADER.format(schema=SCHEMA_FILE)}{body}\n"


def _require_empty_state(workspace: Workspace) -> State:
    """Read the state that a new manifest would use, and raise if that state manages any key."""
    try:
        state = workspace.read_state()
    except KeyctlError as error:
        # A local state file may manage keys, so do not ignore the error if the state is local or
        # such a file exists.
        if not workspace.manifest.backend or workspace.environment.local_state.exists():
            raise
        # The state is remote (in S3 or Git). `init` does not write there, so a warning is enough.
        workspace.reporter.note(
            f"warning: keyctl cannot check whether the backend already holds a state: {error}"
        )
        return State()

    managed_key_names = state.handles()
    if managed_key_names:
        raise KeyctlError(
            f"the state {workspace.store.label} manages keys already, and a new manifest would "
            "delete them. Restore their manifest, or choose another --file or --backend."
        )
    return state


def _warn_about_existing_files(repository: UserRepository, layout: Layout) -> list[str]:
    """Return warnings about the pipeline files that the repository has already."""
    warnings = []
    if repository.is_on_gitlab:
        warnings += gitlab.warn_about_existing_pipeline(repository.read_text(gitlab.MAIN_FILE))
    for name in repository.pipeline_files(layout):
        if _needs_upgrade(name, repository.read_text(name), layout):
            warnings.append(
                f"{name} installs another version of keyctl. To update that version, run `keyctl "
                "init --upgrade`."
            )
    return warnings


def _needs_upgrade(file_name: str, text: str, layout: Layout) -> bool:
    """Return whether to recommend `keyctl init --upgrade` for an existing CI pipeline file.

    That command changes which version of keyctl the file installs.
    """
    try:
        # Try the upgrade in memory. The result is None if the file names no version of keyctl.
        upgraded_text = upgrade.move_pins(file_name, text, layout)
    except KeyctlError:
        # Recommend the upgrade anyway, since its error will tell the user what is wrong with the
        # file. GitLab's main file is the exception, because `--upgrade` skips it.
        return file_name != gitlab.MAIN_FILE
    return upgraded_text is not None and upgraded_text != text


def _write_missing_files(new_files: list[_NewFile], manifest_summary: str) -> list[str]:
    """Write each file that is missing, and return a line about each. The manifest comes first."""
    manifest_outcome, *other_outcomes = [_write_if_missing(file) for file in new_files]
    return [manifest_outcome + manifest_summary, *other_outcomes]


def _write_if_missing(file: _NewFile) -> str:
    """Write a file unless it exists and has content. Return a line that says which happened."""
    name, path, text = file
    content = text.encode()
    try:
        if path.is_file() and path.stat().st_size > 0:
            if path.read_bytes() == content:
                return f"Kept  {name}, which is up to date"
            return f"Kept  {name}, which you have already"

        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(path, content)
    except OSError as error:
        raise KeyctlError(f"cannot write {path}: {files.reason(error)}.") from None
    return f"Wrote {name}"
