"""`keyctl init`: writes a manifest of an organization's keys, and a CI pipeline that applies it."""

from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import pluralize, quote
from reconciler.model.keys import LiveOrganization, Role
from reconciler.model.state import State
from reconciler.operations import checkout, reports
from reconciler.operations.workspace import Workspace
from reconciler.scaffold import gitlab, upgrade
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.repository import UserRepository
from reconciler.scaffold.source import Source
from reconciler.system import files
from reconciler.system.schema_files import schema_text
from reconciler.views import manifest as manifest_view

_MANIFEST_HEADER = """\
# yaml-language-server: $schema={schema}
# Each key below is imported as it is, and keyctl has never held its secret. To have keyctl rotate
# one, give it a `secret` destination. That replaces the key when it is applied: the old key
# then works until its users have switched to the destination, and for `maxOverlap` at most.
"""


class InitResult(NamedTuple):
    """What `keyctl init` has to tell the user."""

    credential_advice: list[str]
    file_outcomes: list[str]  # Whether each file was written or kept.
    setup_instructions: list[str]
    warnings: list[str]


class _ManifestDraft(NamedTuple):
    """A manifest that imports an organization's keys, and is not written yet."""

    body: str
    summary: str  # Completes the line that says whether the manifest was written.
    live: LiveOrganization


def initialize(
    workspace: Workspace, repository: UserRepository, source: Source, sandbox: bool
) -> InitResult:
    """Write a manifest, its JSON Schema and a CI pipeline, except for files that exist already.

    Everything is read before the first file is written.
    """
    draft = _draft_manifest(workspace, sandbox)
    layout = repository.pipeline_layout(workspace.manifest, source)
    warnings = _warn_about_existing_files(repository, layout)

    header = _MANIFEST_HEADER.format(schema=repository.schema_path.name)
    texts_by_name = {
        repository.manifest_path: f"{header}{draft.body}\n",
        repository.schema_path.as_posix(): schema_text("manifest"),
        **repository.pipeline_files(layout),
    }
    manifest_outcome, *other_outcomes = _write_missing_files(repository.root, texts_by_name)

    return InitResult(
        credential_advice=_advise_on_credentials(draft.live),
        file_outcomes=[manifest_outcome + draft.summary, *other_outcomes],
        setup_instructions=repository.setup_instructions(layout),
        warnings=warnings,
    )


def _draft_manifest(workspace: Workspace, sandbox: bool) -> _ManifestDraft:
    """Draft the text of a manifest that imports the organization's keys.

    If the manifest's file has content already, `init` keeps that file. The draft is then not
    written, so it needs no checks and no summary.
    """
    if workspace.manifest.text:
        candidates = reports.find_import_candidates(workspace, State())
        body = _render_manifest(workspace, candidates, sandbox)
        return _ManifestDraft(body, summary="", live=candidates.live)
    return _draft_new_manifest(workspace, sandbox)


def _draft_new_manifest(workspace: Workspace, sandbox: bool) -> _ManifestDraft:
    """Draft a manifest that imports each key which no other manifest in the repository manages.

    If two manifests managed one key, either would rotate or delete it.
    """
    state = _read_state_without_keys(workspace)
    candidates = reports.find_import_candidates(workspace, state)

    candidate_ids = {key.id for key in candidates.keys}
    mentions = checkout.find_mentions_elsewhere(workspace.environment, candidate_ids)
    ids_managed_elsewhere = {key_id for _, key_id in mentions}
    keys = [key for key in candidates.keys if key.id not in ids_managed_elsewhere]

    # The summary continues a line such as "Wrote keys.yaml".
    summary = f", with {pluralize(len(keys), 'key')} to import"
    if ids_managed_elsewhere:
        summary += f", and without {len(ids_managed_elsewhere)} that another manifest here has"

    body = _render_manifest(workspace, candidates._replace(keys=keys), sandbox)
    return _ManifestDraft(body, summary, candidates.live)


def _render_manifest(
    workspace: Workspace, candidates: reports.ImportCandidates, sandbox: bool
) -> str:
    """Return the YAML of a manifest that imports these keys."""
    return manifest_view.render_import_manifest(
        candidates.live,
        candidates.keys,
        candidates.taken_handles,
        scope=None,
        sandbox=sandbox,
        backend=workspace.manifest.backend,
        stands_alone=True,  # A whole manifest, and not blocks to copy into another.
    )


def _read_state_without_keys(workspace: Workspace) -> State:
    """Read the state that a new manifest would use, and raise if that state manages any key.

    A remote backend that cannot be read gives only a warning, since `init` does not write to it.
    But a local state file may manage keys, so while there is such a file, every error is raised.
    """
    try:
        state = workspace.read_state()
    except KeyctlError as error:
        if not workspace.manifest.backend or workspace.environment.local_state.exists():
            raise
        workspace.reporter.note(f"warning: cannot check that the backend is unused: {error}")
        return State()

    if state.handles():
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
            warnings.append(f"{name} uses another keyctl. `keyctl init --upgrade` moves its pin.")
    return warnings


def _needs_upgrade(file_name: str, text: str, layout: Layout) -> bool:
    """Return whether to recommend `keyctl init --upgrade` for an existing pipeline file.

    That is so if the upgrade would change which version of keyctl the file installs. It is also so
    if the upgrade would fail on the file, because its error tells the user what is wrong.
    """
    try:
        upgraded_text = upgrade.move_pins(file_name, text, layout)
    except KeyctlError:
        return file_name != gitlab.MAIN_FILE  # The upgrade never reads that one file.
    return upgraded_text is not None and upgraded_text != text


def _write_missing_files(root: Path, texts_by_name: dict[str, str]) -> list[str]:
    """Write each file that is missing, and return a line about each file for the user."""
    # `files.inside` can refuse a path, so check every path before the first write.
    paths = {name: files.inside(root, name) for name in texts_by_name}
    return [_write_if_missing(name, paths[name], text) for name, text in texts_by_name.items()]


def _write_if_missing(name: str, path: Path, text: str) -> str:
    """Write a file unless it exists and has content. Return a line that says which happened."""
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


def _advise_on_credentials(live: LiveOrganization) -> list[str]:
    """Tell the user what their API key can do, and what the pipeline's API keys will need."""
    advice = [_describe_running_key(live)]
    if live.endpoints.read_error:
        advice.append("It cannot read every service, so some Query API bindings were not imported.")
    elif not live.endpoints.service_names:
        advice.append(
            "It finds no services. If you have some, let it see their Query API endpoints."
        )

    # Keys that are made for the pipeline after `init` are missing from the new manifest, and the
    # pipeline's `keyctl check` job fails on unmanaged keys.
    advice += [
        "The pipeline's keys need access lists that admit its runners.",
        "If you make them only now, add them from `keyctl import`, or the check fails on them.",
    ]
    return advice


def _describe_running_key(live: LiveOrganization) -> str:
    """Say which of the pipeline's jobs the API key that the user ran `init` with is fit for.

    The apply job needs an admin key. The job that plans pull requests needs a read-only key.
    """
    candidates = [live.keys[key_id] for key_id in live.running_key_ids if key_id in live.keys]

    # The key's name and roles are known only if exactly one live key can be the user's key.
    subject = "Your key"
    roles: frozenset[Role] = frozenset()
    if len(candidates) == 1:
        settings = candidates[0].settings
        subject = f"Your key {quote(settings.name)}"
        roles = settings.roles

    if any(role.is_admin for role in roles):
        return f"{subject} can manage keys. Use it for applies, and never for pull requests."

    knows_what_roles_permit = bool(roles) and all(role.is_verified for role in roles)
    if knows_what_roles_permit:
        return f"{subject} can read keys, and has no admin role. Use it as the read-only key."

    # Either the key was not identified, or what its roles permit is unknown.
    return f"{subject} can read keys, but not roles, so keyctl cannot tell if it can apply."
