"""The `keyctl init` command."""

from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog
from reconciler.cli.wrapping import wrap_line
from reconciler.core.errors import KeyctlError, warning
from reconciler.core.text import quote, sanitize

if TYPE_CHECKING:
    from reconciler.model.manifest import Manifest
    from reconciler.operations.init import InitResult
    from reconciler.scaffold.pipeline import NoPipeline, Pipeline, PipelineOptions
    from reconciler.scaffold.source import Source


@click.command(
    epilog=examples_epilog(
        "keyctl init", "keyctl init --ci none", "keyctl init -f staging.yaml --ci gitlab"
    )
)
@common_options(hide=["--state"])
@click.option(
    "--ci",
    type=click.Choice(("github", "gitlab", "none")),
    help="Write a pipeline for this CI host. By default, keyctl writes the pipeline that fits the "
    "repository, or none if no pipeline can be written.",
)
@click.option(
    "--backend",
    metavar="WHERE",
    help="Keep the state in git:NAME, s3://BUCKET/OBJECT or `file`. By default, keyctl uses Git "
    "if there is a pipeline and a remote named origin, or else a file.",
)
@click.option(
    "--source",
    metavar="URL[@COMMIT]",
    help="Make the pipeline install keyctl from this Git repository. By default, it uses the "
    "repository that your copy of keyctl came from.",
)
@click.option(
    "--branch",
    metavar="NAME",
    help="Make the pipeline apply the manifest from this branch. By default, it uses the "
    "repository's default branch.",
)
@click.option(
    "--upgrade",
    is_flag=True,
    help="Only update an existing pipeline, so that it installs this version of keyctl.",
)
def init(
    common: CommonOptions,
    ci: str | None,
    backend: str | None,
    source: str | None,
    branch: str | None,
    upgrade: bool,
) -> None:
    """Write a manifest of your existing keys, and a CI pipeline if it can.

    Run it first, in any folder, and again with -f for each further environment. Run it again in a
    Git repository to add a pipeline later. It never changes a key. It changes an existing file only
    if you pass --upgrade.
    """
    from reconciler.operations.init import initialize
    from reconciler.scaffold.pipeline import PipelineOptions, choose_pipeline

    if common.state:
        raise KeyctlError(
            "`keyctl init` does not take --state. To choose where the state is kept, use --backend."
        )
    options = PipelineOptions(ci=ci, source=source, branch=branch, sandbox=common.sandbox)

    if upgrade:
        _upgrade(common, options, backend_option=backend)
        return

    pipeline = choose_pipeline(common.manifest_path, options)
    manifest = common.read_optional_manifest(may_be_new=True)
    manifest = _with_backend(manifest, backend_option=backend, common=common, pipeline=pipeline)
    with common.open_workspace(manifest) as workspace:
        result = initialize(workspace, pipeline, sandbox=common.sandbox)
    _print_result(result)
    _print_warnings(result, pipeline, sandbox=common.sandbox)


def _upgrade(common: CommonOptions, options: "PipelineOptions", backend_option: str | None) -> None:
    """Carry out `keyctl init --upgrade`, which changes the version of keyctl that CI installs."""
    from reconciler.operations.init_upgrade import upgrade_pipeline
    from reconciler.scaffold.pipeline import require_pipeline

    if options.ci == "none":
        raise KeyctlError("--upgrade edits a pipeline, so it cannot go with --ci none.")
    try:
        pipeline = require_pipeline(common.manifest_path, options)
    except KeyctlError as error:
        raise KeyctlError(
            "--upgrade only changes the version of keyctl that a CI pipeline installs. If you "
            "have no pipeline, there is nothing to upgrade, since keyctl has no providers or "
            f"modules.\nIf you do have a pipeline, this stopped the upgrade: {error}"
        ) from error

    # This raises if --backend contradicts the manifest, since an upgrade cannot move the state.
    manifest = _with_backend(
        common.read_optional_manifest(),
        backend_option=backend_option,
        common=common,
        pipeline=pipeline,
    )
    for message in upgrade_pipeline(pipeline.repository, manifest, pipeline.source):
        # After its first line, a message has text for the user to copy, which must not be wrapped.
        prose, *lines_to_copy = message.split("\n")
        console.print_prose(sanitize(prose))
        for line in lines_to_copy:
            console.print_text(f"  {sanitize(line)}")


def _with_backend(
    manifest: "Manifest",
    *,
    backend_option: str | None,
    common: CommonOptions,
    pipeline: "Pipeline | NoPipeline",
) -> "Manifest":
    """Set `backend` (where the state is stored) in a new manifest, or check it in an existing one.

    `keyctl init` never edits an existing manifest, so raise if `--backend` asks for another value.
    """
    backend = _choose_backend(backend_option, common, pipeline)
    is_new_manifest = not manifest.text  # No text was read if the file is missing or empty.
    if is_new_manifest:
        return manifest._replace(backend=backend)
    if backend_option and backend != manifest.backend:
        raise KeyctlError(
            f"{common.manifest_path} exists, and `keyctl init` does not edit it. Leave out "
            "--backend, and set `backend` in that file."
        )
    return manifest


def _choose_backend(
    backend_option: str | None, common: CommonOptions, pipeline: "Pipeline | NoPipeline"
) -> str | None:
    """Choose where a new manifest's state is stored, which is its `backend` setting.

    None means a local file beside the manifest. `backend_option` is the value of `--backend`.
    `pipeline` is the CI pipeline that `keyctl init` is setting up, or `NoPipeline`.
    """
    from reconciler.scaffold.pipeline import NoPipeline

    if backend_option == "file":
        return None
    if backend_option is not None:
        _require_valid_backend(backend_option)
        return backend_option

    # The user did not choose. A local file will do if one exists already, or if there is no CI.
    has_state_file = common.manifest_path.with_suffix(".state.json").exists()
    if has_state_file or isinstance(pipeline, NoPipeline):
        return None
    return pipeline.repository.default_backend  # CI jobs keep the state in Git.


def _require_valid_backend(backend_option: str) -> None:
    from reconciler.manifest import scalars

    try:
        scalars.backend(backend_option)
    except ValueError:
        raise KeyctlError(
            f"--backend {quote(backend_option)} must be git:NAME, s3://BUCKET/OBJECT or file."
        ) from None


def _print_result(result: "InitResult") -> None:
    """Print which files init wrote, and a numbered list of what the user must still do."""
    for file_outcome in result.file_outcomes:
        console.print_prose(sanitize(file_outcome))

    lines = [""]
    for advice in result.credential_advice:
        lines += [*_format_paragraph(advice), ""]
    lines.append("What is left to do:")
    for number, instruction in enumerate(result.setup_instructions, start=1):
        lines += _format_paragraph(f"{number}. {instruction}", indent="   ")
    lines += ["", *_format_paragraph(result.pipeline_note)]
    _print_lines(lines)


def _format_paragraph(paragraph: str, indent: str = "") -> list[str]:
    """Lay out an instruction for the terminal, and return the lines to print.

    The first line of `paragraph` is prose, which is wrapped and continues at `indent`. Any further
    lines are text to copy, such as commands, so they are indented but never wrapped.
    """
    prose, *lines_to_copy = paragraph.split("\n")
    wrapped_lines = [prose]
    width = console.terminal_width()
    if width is not None:
        wrapped_lines = wrap_line(prose, width, hanging_indent=len(indent))
    return wrapped_lines + [f"{indent}  {line}" for line in lines_to_copy]


def _print_warnings(result: "InitResult", pipeline: "Pipeline | NoPipeline", sandbox: bool) -> None:
    """Warn about anything that makes the generated files unfit for real use."""
    from reconciler.scaffold.pipeline import Pipeline

    messages = list(result.warnings)
    if sandbox:
        messages.append(
            "the manifest lists the sandbox's keys. To manage your own keys, delete the files "
            "that `keyctl init` wrote, and run it again without --sandbox."
        )
    if isinstance(pipeline, Pipeline):
        messages += _warn_about_source(pipeline.source)
    console.print_diagnostics([warning(message) for message in messages])


def _warn_about_source(source: "Source") -> list[str]:
    """Return warnings about the repository and the ref that the pipeline installs keyctl from."""
    messages = []
    if not source.is_pinned_to_commit:
        messages.append(
            f"the pipeline installs keyctl from {source.ref}, which someone can later point at "
            "other code. It is safer to name a commit's hash, with `--source URL@COMMIT`."
        )
    if source.is_local:
        messages.append(
            "the pipeline installs keyctl from this machine, which a hosted CI runner cannot "
            "reach. Use --source to name a Git repository that the runner can reach."
        )
    return messages


def _print_lines(lines: list[str]) -> None:
    console.print_text("\n".join(sanitize(line) for line in lines))
