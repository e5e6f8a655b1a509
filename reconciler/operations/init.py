"""`keyctl init`: from an organization and a Git repository to a manifest and a pipeline."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import pluralize, quote
from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.state import State
from reconciler.operations import checkout, reports
from reconciler.operations.workspace import Workspace
from reconciler.scaffold import github, gitlab, upgrade
from reconciler.scaffold.layout import Layout, slug
from reconciler.scaffold.source import Source, plain
from reconciler.system import files
from reconciler.system.git import Git
from reconciler.system.schema_files import schema_text
from reconciler.views import manifest as manifest_view

_HEADER = """\
# yaml-language-server: $schema={schema}
# Each key below is imported as it is, and keyctl has never held its secret. To have keyctl rotate
# one, give it a `secret` destination. That replaces the key when it is applied: the old key
# then works until its users have switched to the destination, and for `maxOverlap` at most.
"""


class Initialized(NamedTuple):
    findings: list[str]  # About the credentials.
    files: list[str]  # What became of each.
    steps: list[str]
    doubts: list[str]


class Repository(NamedTuple):
    root: Path
    manifest: str  # From the root.
    branch: str
    is_on_gitlab: bool
    origin: str  # Empty if it has none.

    @property
    def usual_backend(self) -> str | None:
        return f"git:{slug(self.manifest) or 'keys'}" if self.origin else None

    @property
    def schema(self) -> PurePosixPath:
        return PurePosixPath(self.manifest).with_name("keys.schema.json")

    def layout(self, manifest: Manifest, source: Source) -> Layout:
        kinds = frozenset(each.kind for key in manifest.keys.values() for each in key.destinations)
        return Layout(self.manifest, self.branch, source, manifest.backend, self.origin, kinds)

    def read(self, name: str) -> str:
        path = files.inside(self.root, name)
        return path.read_bytes().decode(errors="surrogateescape") if path.is_file() else ""


def repository_of(file: Path, branch: str | None, ci: str | None) -> Repository:
    git = Git(next(folder for folder in file.absolute().parents if folder.is_dir()))
    if not (top := git.ask("rev-parse", "--show-toplevel")):
        raise KeyctlError(f"{file} is not in a Git repository. Run `git init` first.")
    root = Path(top).resolve()
    manifest = (file.parent.resolve() / file.name).relative_to(root).as_posix()
    default = _branch_of_origin(git)
    branch = branch.removeprefix("refs/heads/") if branch else default or _likely_branch(git)
    for text in (manifest, branch):
        if not re.fullmatch(
            r"[\w ./-]+", text, re.ASCII
        ):  # Other signs mean something in a pipeline.
            raise KeyctlError(
                f"{quote(text)} cannot go in a pipeline. Use letters, digits and ./_- only."
            )
    origin = git.ask("remote", "get-url", "origin") or ""
    has_workflows = any(root.glob(".github/workflows/keyctl-*"))
    seems_gitlab = not has_workflows and ("gitlab" in origin or (root / gitlab.MAIN_FILE).exists())
    is_on_gitlab = ci == "gitlab" if ci else seems_gitlab
    if default not in (None, branch) and not is_on_gitlab:
        raise KeyctlError(
            f"GitHub runs schedules only on the default branch, {quote(str(default))}, so nothing "
            f"would rotate. Drop --branch, or make {quote(branch)} the default."
        )
    return Repository(root, manifest, branch, is_on_gitlab, plain(origin))


def _branch_of_origin(git: Git) -> str | None:
    """Its default one, as it says now, or else as it last said."""
    head = git.ask("ls-remote", "--symref", "origin", "HEAD")
    head = head or git.ask("symbolic-ref", "refs/remotes/origin/HEAD") or ""
    found = re.search(r"refs/(?:heads|remotes/origin)/(\S+)", head)
    return found[1] if found else None


def _likely_branch(git: Git) -> str:
    pushed = git("for-each-ref", "--format=%(refname:lstrip=3)", "refs/remotes/origin").split()
    local = git("for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads").split()
    names = pushed or local or [git("branch", "--show-current")]
    if usual := [name for name in ("main", "master") if name in names]:
        return usual[0]
    if len(names) > 1:
        raise KeyctlError("cannot tell which branch the pipeline applies from. Pass --branch.")
    return names[0]


def initialize(
    workspace: Workspace,
    repository: Repository,
    source: Source,
    sandbox: bool,
) -> Initialized:
    """Everything is read before the first file is written."""
    is_new = not workspace.manifest.text
    state = _state(workspace) if is_new else State()
    live, keys, taken = reports.importable(workspace, state)
    found = checkout.other_managers(workspace.environment, {key.id for key in keys if is_new})
    theirs = {key_id for _, key_id in found}
    keys = [key for key in keys if key.id not in theirs]
    schema, backend = repository.schema, workspace.manifest.backend
    body = manifest_view.imported(live, keys, taken, None, sandbox, backend, stands_alone=True)
    layout = repository.layout(workspace.manifest, source)
    system = gitlab if repository.is_on_gitlab else github
    doubts = gitlab.doubts(repository.read(gitlab.MAIN_FILE)) if system is gitlab else []
    for name in system.files(layout):
        if _has_another_pin(name, repository.read(name), layout):
            doubts.append(f"{name} uses another keyctl. `keyctl init --upgrade` moves its pin.")
    wanted = {
        repository.manifest: f"{_HEADER.format(schema=schema.name)}{body}\n",
        schema.as_posix(): schema_text("manifest"),
        **system.files(layout),
    }
    paths = {name: files.inside(repository.root, name) for name in wanted}
    fates = [_write(name, paths[name], text) for name, text in wanted.items()]
    if is_new:
        fates[0] += f", with {pluralize(len(keys), 'key')} to import"
    if theirs:
        fates[0] += f", and without {len(theirs)} that another manifest here has"
    return Initialized(list(_findings(live)), fates, system.steps(layout), doubts)


def _has_another_pin(name: str, text: str, layout: Layout) -> bool:
    try:
        return upgrade.repinned(name, text, layout) not in (None, text)
    except KeyctlError:  # An upgrade says what is wrong with it.
        return name != gitlab.MAIN_FILE


def upgraded(repository: Repository, manifest: Manifest, source: Source) -> list[str]:
    """What became of each file. It needs no credentials, and makes no file that is missing."""
    layout, lines, edits = repository.layout(manifest, source), [], {}
    wanted = (gitlab if repository.is_on_gitlab else github).files(layout)
    wanted.pop(gitlab.MAIN_FILE, None)
    workflows = (path.name for path in repository.root.glob(".github/workflows/*.y*ml"))
    for name in sorted({*wanted, *(f".github/workflows/{each}" for each in workflows)}):
        was = repository.read(name)
        if name not in wanted and ("keyctl" not in was or repository.manifest not in was):
            continue
        if text := upgrade.repinned(name, was, layout):
            edits[name] = text
            lines.append(f"{'Kept' if text == was else 'Moved'} the pin in {name}")
            lines += (f"  {e}" for e in upgrade.news(name, was, text, wanted.get(name, ""), layout))
        elif not was:
            lines.append(f"Missing {name}. Unless you have renamed it, `keyctl init` writes it.")
        elif name in wanted:
            raise KeyctlError(f"cannot find keyctl's pin in {name}. Delete it, and run init.")
    if not edits:
        raise KeyctlError(f"there is no {min(wanted)}. Check --file and --ci, or drop --upgrade.")
    if repository.read(schema := repository.schema.as_posix()):
        edits[schema] = schema_text("manifest")
    for name, text in edits.items():
        path = files.inside(repository.root, name)
        files.write_atomically(path, text.encode(errors="surrogateescape"))
    return [*lines, "To get a file as it is written now, delete it and run `keyctl init`."]


def _state(workspace: Workspace) -> State:
    try:
        state = workspace.read_state()
    except KeyctlError as error:
        if not workspace.manifest.backend or workspace.environment.local_state.exists():
            raise
        workspace.reporter.note(f"warning: cannot check that the backend is unused: {error}")
        return State()
    if state.handles():
        raise KeyctlError(
            f"the state {workspace.store.where} manages keys already, and a new manifest would "
            "delete them. Restore their manifest, or choose another --file or --backend."
        )
    return state


def _write(name: str, path: Path, text: str) -> str:
    try:
        if path.is_file() and path.stat().st_size:
            is_same = path.read_bytes() == text.encode()
            return f"Kept  {name}, which {'is up to date' if is_same else 'you have already'}"
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(path, text.encode())
    except OSError as error:
        raise KeyctlError(f"cannot write {path}: {files.reason(error)}.") from None
    return f"Wrote {name}"


def _findings(live: LiveOrganization) -> Iterator[str]:
    own = [live.keys[key_id].settings for key_id in live.running_key_ids if key_id in live.keys]
    roles = own[0].roles if len(own) == 1 else frozenset()
    subject = f"Your key {quote(own[0].name)}" if len(own) == 1 else "Your key"
    if any(role.is_admin for role in roles):
        yield f"{subject} can manage keys. Use it for applies, and never for pull requests."
    elif roles and all(role.is_verified for role in roles):
        yield f"{subject} can read keys, and has no admin role. Use it as the read-only key."
    else:
        yield f"{subject} can read keys, but not roles, so keyctl cannot tell if it can apply."
    if live.endpoints.read_error:
        yield "It cannot read every service, so some Query API bindings were not imported."
    elif not live.endpoints.service_names:
        yield "It finds no services. If you have some, let it see their Query API endpoints."
    yield "The pipeline's keys need access lists that admit its runners."
    yield "If you make them only now, add them from `keyctl import`, or the check fails on them."
