"""Decides whether `keyctl init` writes a pipeline, and says how to add one that it leaves out."""

from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.scaffold.errors import PipelineUnavailable
from reconciler.scaffold.repository import UserRepository, find_repository
from reconciler.scaffold.source import EXAMPLE_SOURCE, Source, choose_source


class PipelineOptions(NamedTuple):
    """The options of `keyctl init` that concern the pipeline."""

    ci: str | None
    source: str | None
    branch: str | None
    sandbox: bool  # A trial's pipeline may get keyctl from a repository on this machine.

    @property
    def user_asked_for_pipeline(self) -> bool:
        """Whether the user has passed an option that only a pipeline has a use for."""
        return self.ci in ("github", "gitlab") or self.source is not None or bool(self.branch)


class Pipeline(NamedTuple):
    """The repository that gets a pipeline, and where that pipeline gets keyctl from."""

    repository: UserRepository
    source: Source


class NoPipeline(NamedTuple):
    """The decision to write a manifest alone."""

    reason: str | None  # None if the user asked for no pipeline.
    needs_source: bool  # Whether a later `keyctl init` must be given `--source`.


def choose_pipeline(manifest_file: Path, options: PipelineOptions) -> Pipeline | NoPipeline:
    """Decide which CI pipeline `keyctl init` writes, if any.

    If no pipeline can be written, that is an error only if the user asked for one.
    """
    if options.ci == "none":
        _refuse_pipeline_options(options)
        return _no_pipeline(options, reason=None)

    try:
        return require_pipeline(manifest_file, options)
    except PipelineUnavailable as error:
        if options.user_asked_for_pipeline:
            raise
        return _no_pipeline(options, reason=str(error))


def _refuse_pipeline_options(options: PipelineOptions) -> None:
    """Raise if the user combined `--ci none` with an option that only a pipeline uses."""
    if options.user_asked_for_pipeline:
        raise KeyctlError(
            "--source and --branch set up a pipeline, but `--ci none` asks for no pipeline. "
            "Leave out those options, or leave out `--ci none`."
        )


def _no_pipeline(options: PipelineOptions, *, reason: str | None) -> NoPipeline:
    """Return the decision to write no CI pipeline, noting what a later pipeline would need.

    A pipeline installs keyctl from a Git repository, its source. If keyctl knows of no such
    repository, the user will have to name one with `--source`.
    """
    return NoPipeline(reason, needs_source=not _has_default_source(options))


def require_pipeline(manifest_file: Path, options: PipelineOptions) -> Pipeline:
    """Find the user's repository and keyctl's source, or raise PipelineUnavailable."""
    repository = find_repository(manifest_file, branch_option=options.branch, ci_option=options.ci)
    return Pipeline(repository, choose_source(options.source, may_be_local=options.sandbox))


def _has_default_source(options: PipelineOptions) -> bool:
    """Tell whether a CI pipeline could install keyctl without the user passing `--source`.

    Without that option, the pipeline uses the Git repository that the running keyctl came from.
    """
    try:
        choose_source(source_option=None, may_be_local=options.sandbox)
    except PipelineUnavailable:
        return False
    return True


def arguments_to_add_pipeline(decision: NoPipeline) -> list[str]:
    """Return the arguments of an example command with which the user can add a CI pipeline later.

    `decision` is the outcome of a `keyctl init` that wrote no pipeline.
    """
    arguments = ["init", "--ci", "github"]
    if decision.needs_source:
        arguments += ["--source", EXAMPLE_SOURCE]
    return arguments
