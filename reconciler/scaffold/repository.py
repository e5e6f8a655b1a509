"""Inspects the Git repository that `keyctl init` writes a pipeline into."""

import re
import shutil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.model.manifest import Manifest
from reconciler.model.pipeline_names import PipelineNames
from reconciler.scaffold import github, gitlab, gitlab_advice
from reconciler.scaffold.errors import PipelineUnavailable
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.source import Source, normalize_git_url
from reconciler.system import files
from reconciler.system.git import Git, GitError

SCHEMA_FILE = "keys.schema.json"


class UserRepository(NamedTuple):
    """The user's Git repository, which holds the manifest and the pipeline."""

    root: Path
    manifest_path: str  # Relative to the root.
    branch: str  # The branch that the pipeline applies from.
    is_on_gitlab: bool
    origin_url: str  # Empty if the repository has no origin.
    default_branch: str | None = None  # The origin's, if it is known.

    @property
    def default_backend(self) -> str | None:
        """Return the Git backend for a new manifest, or None if there is no origin to hold it."""
        if not self.origin_url:
            return None
        return f"git:{PipelineNames(self.manifest_path).slug or 'keys'}"

    @property
    def schema_path(self) -> PurePosixPath:
        """Return the path of the JSON Schema that editors check the manifest against."""
        return PurePosixPath(self.manifest_path).with_name(SCHEMA_FILE)

    def pipeline_layout(self, manifest: Manifest, source: Source) -> Layout:
        """Collect the facts that a manifest's pipeline is generated from."""
        return Layout(
            manifest_path=self.manifest_path,
            branch=self.branch,
            source=source,
            backend=manifest.backend,
            origin_url=self.origin_url,
            destination_kinds=manifest.destination_kinds,
        )

    def pipeline_files(self, layout: Layout) -> dict[str, str]:
        """Generate the pipeline for this repository's CI system. Return each text by its path."""
        if self.is_on_gitlab:
            return gitlab.pipeline_files(layout)
        return github.pipeline_files(layout)

    def setup_instructions(self, layout: Layout) -> list[str]:
        """List what the user must still do in this repository's CI system."""
        if self.is_on_gitlab:
            return [
                *gitlab.setup_instructions(layout),
                *gitlab.steps_to_include_pipeline(layout, self.read_text(gitlab.MAIN_FILE)),
                *self.steps_for_own_jobs(layout),
                gitlab.first_merge_step(layout),
            ]
        return github.setup_instructions(layout, self.read_text)

    def steps_for_own_jobs(self, layout: Layout) -> list[str]:
        """Tell the user how to stop the project's other CI jobs from running along with keyctl's.

        GitLab puts all jobs into one pipeline, so keyctl's daily schedule could also start a
        deploy. This reads the CI files, so call it after keyctl's files are written.
        """
        if not self.is_on_gitlab:
            return []  # GitHub runs each workflow separately.
        default_branch = self.default_branch or self.branch
        return gitlab_advice.steps_for_own_jobs(self.root, layout, default_branch)

    def read_text(self, file_name: str) -> str:
        """Return the text of a file in the repository, or an empty string if it is missing."""
        path = files.inside(self.root, file_name)
        if not path.is_file():
            return ""
        return path.read_bytes().decode(errors="surrogateescape")


def find_repository(
    manifest_file: Path, branch_option: str | None, ci_option: str | None
) -> UserRepository:
    """Find the Git repository around a manifest, and choose its pipeline's branch and CI system.

    The `--branch` and `--ci` options override what the repository suggests.
    """
    git = Git(_nearest_existing_folder(manifest_file))
    root = _repository_root(git, manifest_file)
    resolved_manifest_file = manifest_file.parent.resolve() / manifest_file.name
    manifest_path = resolved_manifest_file.relative_to(root).as_posix()

    default_branch = _default_branch_of_origin(git)
    if branch_option:
        branch = branch_option.removeprefix("refs/heads/")
    else:
        branch = default_branch or _guess_main_branch(git)
    _require_safe_in_pipeline(manifest_path)
    _require_safe_in_pipeline(branch)

    origin = git.ask("remote", "get-url", "origin") or ""
    is_on_gitlab = _uses_gitlab(ci_option, root, origin)
    if not is_on_gitlab:
        # GitHub runs schedules only on the default branch. On another branch, no key would rotate.
        _require_default_branch(branch, default_branch)

    repository = UserRepository(
        root=root,
        manifest_path=manifest_path,
        branch=branch,
        is_on_gitlab=is_on_gitlab,
        origin_url=normalize_git_url(origin),
        default_branch=default_branch,
    )
    _require_unused_environment_name(repository)
    return repository


def _require_unused_environment_name(repository: UserRepository) -> None:
    """Raise if another manifest's CI pipeline already uses the environment that this one would.

    The environment is named after the manifest's path, so prod.yaml and prod/keys.yaml both get
    clickhouse-prod. Setting up the second pipeline would overwrite the secrets of the first.
    """
    environment = PipelineNames(repository.manifest_path).environment
    for other_path in _manifests_with_pipelines(repository):
        is_another_manifest = other_path != repository.manifest_path
        if is_another_manifest and PipelineNames(other_path).environment == environment:
            raise PipelineUnavailable(
                f"a pipeline for {repository.manifest_path} would share the secrets of the "
                f"pipeline for {other_path}. Give one of the manifests another name."
            )


def _manifests_with_pipelines(repository: UserRepository) -> list[str]:
    """Return the paths of the manifests for which this repository has a generated pipeline.

    A GitHub workflow names its manifest in the input `file`, and a GitLab pipeline names it in the
    variable KEYCTL_FILE. A manifest that no longer exists is left out.
    """
    root = repository.root
    pipeline_files = [
        *root.glob(f"{github.WORKFLOW_FOLDER}/keyctl-*"),
        *root.glob(".gitlab/keyctl*"),
    ]

    manifest_paths = set()
    for file in pipeline_files:
        text = repository.read_text(file.relative_to(root).as_posix())
        manifest_paths.update(re.findall(r'(?:file|KEYCTL_FILE): "([\w ./-]+)"', text))
    return sorted(path for path in manifest_paths if (root / path).is_file())


def _nearest_existing_folder(file: Path) -> Path:
    """Return the file's folder or, if that does not exist yet, the closest one above it."""
    folder = file.absolute().parent
    while not folder.is_dir():
        folder = folder.parent
    return folder


def _repository_root(git: Git, manifest_file: Path) -> Path:
    """Return the root of the Git repository around a manifest, or raise PipelineUnavailable."""
    if shutil.which("git") is None:
        raise PipelineUnavailable("a pipeline needs Git, which is not installed.")
    try:
        root = git.ask("rev-parse", "--show-toplevel")
    except GitError as error:
        raise PipelineUnavailable(
            f"a pipeline needs a repository that Git can read. {error}"
        ) from None
    if not root:
        raise PipelineUnavailable(
            f"a pipeline needs a Git repository, and {manifest_file} is not in one. Run `git init` "
            "to create a repository."
        )
    return Path(root).resolve()


def _require_safe_in_pipeline(name: str) -> None:
    """Refuse a path or a branch name with a character that has a meaning in a pipeline file."""
    if not re.fullmatch(r"[\w ./-]+", name, re.ASCII):
        raise PipelineUnavailable(
            f"the path or branch name {quote(name)} cannot go in a pipeline file. Use only "
            "letters, digits and the characters ./_- in the name."
        )


def _uses_gitlab(ci_option: str | None, root: Path, origin: str) -> bool:
    """Tell whether to write a GitLab pipeline rather than GitHub workflows.

    The `--ci` option decides. Without that option, guess from the repository's files and from the
    URL of its remote, `origin`.
    """
    if ci_option:
        return ci_option == "gitlab"
    has_keyctl_workflows = any(root.glob(f"{github.WORKFLOW_FOLDER}/keyctl-*"))
    if has_keyctl_workflows:
        return False  # keyctl already runs on GitHub Actions in this repository.
    return "gitlab" in origin or (root / gitlab.MAIN_FILE).exists()


def _require_default_branch(branch: str, default_branch: str | None) -> None:
    """Refuse a branch on which GitHub would never run the scheduled workflows."""
    if default_branch is not None and branch != default_branch:
        raise KeyctlError(
            f"GitHub runs schedules only on the default branch, {quote(default_branch)}, so no key "
            f"would rotate. Leave out --branch, or make {quote(branch)} the default branch."
        )


def _default_branch_of_origin(git: Git) -> str | None:
    """Return the default branch of the Git remote `origin`, or None if it cannot be found."""
    try:
        head = git("ls-remote", "--symref", "origin", "HEAD")
    except GitError:
        head = ""
    if not head:
        # The remote gave no answer, so use the default branch that this clone has recorded.
        head = git.ask("symbolic-ref", "refs/remotes/origin/HEAD") or ""
    match = re.search(r"refs/(?:heads|remotes/origin)/(?P<branch>\S+)", head)
    if not match:
        return None
    return match["branch"]


def _guess_main_branch(git: Git) -> str:
    """Choose `main`, `master` or the only branch, when the origin names no default branch."""
    branches = _candidate_branches(git)
    for usual_name in ("main", "master"):
        if usual_name in branches:
            return usual_name
    if len(branches) > 1:
        raise PipelineUnavailable(
            "a pipeline applies changes from one branch, and keyctl cannot tell which branch that "
            "should be. Name the branch with --branch."
        )
    return branches[0]


def _candidate_branches(git: Git) -> list[str]:
    """List the branches that could be the main one: those on `origin`, or else the local ones."""
    # `lstrip` drops the leading parts of a ref, so refs/remotes/origin/main becomes main.
    pushed = git("for-each-ref", "--format=%(refname:lstrip=3)", "refs/remotes/origin").split()
    local = git("for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads").split()
    if pushed:
        return pushed
    if local:
        return local
    # The repository is new. Git does not list its branch until that branch has a commit.
    return [git("branch", "--show-current")]
