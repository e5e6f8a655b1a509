"""The `keyctl init` command."""

import textwrap
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog
from reconciler.core.errors import KeyctlError, warning
from reconciler.core.text import quote, sanitize

if TYPE_CHECKING:
    from reconciler.model.manifest import Manifest
    from reconciler.operations.init import InitResult
    from reconciler.scaffold.repository import UserRepository
    from reconciler.scaffold.source import Source

_INSTRUCTION_WIDTH = 96


@click.command(epilog=examples_epilog("keyctl init", "keyctl init -f staging.yaml --ci gitlab"))
@common_options(hide=["--state"])
@click.option(
    "--ci",
    type=click.Choice(("github", "gitlab")),
    help="Default: gitlab if the repository looks like it, else github.",
)
@click.option(
    "--backend",
    metavar="WHERE",
    help="Keep the state in git:NAME, s3://BUCKET/OBJECT or a file. Default: Git, given an origin.",
)
@click.option(
    "--source",
    metavar="URL[@COMMIT]",
    help="The Git repository that the pipeline gets keyctl from. Default: this keyctl's.",
)
@click.option(
    "--branch", metavar="NAME", help="The branch to apply from. Default: the default branch."
)
@click.option("--upgrade", is_flag=True, help="Only move the pipeline's pins to this keyctl.")
def init(
    common: CommonOptions,
    ci: str | None,
    backend: str | None,
    source: str | None,
    branch: str | None,
    upgrade: bool,
) -> None:
    """Write a manifest of your existing keys, and a CI pipeline.

    Run it once in a Git repository, and again with -f for each further environment. It changes no
    key, and without --upgrade no file that you have.
    """
    from reconciler.operations.init import initialize
    from reconciler.operations.init_upgrade import upgrade_pipeline
    from reconciler.scaffold.repository import find_repository
    from reconciler.scaffold.source import choose_source

    if common.state:
        raise KeyctlError(
            "a pipeline keeps its state beside the manifest, or in --backend. Drop --state."
        )
    repository = find_repository(common.manifest_path, branch_option=branch, ci_option=ci)
    keyctl_source = choose_source(source, may_be_local=common.sandbox)
    manifest = common.read_optional_manifest(may_be_new=not upgrade)

    if upgrade:
        _print_lines(upgrade_pipeline(repository, manifest, keyctl_source))
        return

    manifest = _with_backend(manifest, backend_option=backend, common=common, repository=repository)
    with common.open_workspace(manifest) as workspace:
        result = initialize(workspace, repository, source=keyctl_source, sandbox=common.sandbox)
    _print_result(result, repository.branch, keyctl_source)
    _print_warnings(result, keyctl_source, sandbox=common.sandbox)


def _with_backend(
    manifest: "Manifest",
    *,
    backend_option: str | None,
    common: CommonOptions,
    repository: "UserRepository",
) -> "Manifest":
    """Give a new manifest its state backend. For an existing one, refuse a different backend."""
    backend = _choose_backend(backend_option, common, repository)
    is_new_manifest = not manifest.text
    if is_new_manifest:
        return manifest._replace(backend=backend)
    if backend_option and backend != manifest.backend:
        raise KeyctlError(
            f"{common.manifest_path} exists, and init does not edit it. Set `backend` there."
        )
    return manifest


def _choose_backend(
    backend_option: str | None, common: CommonOptions, repository: "UserRepository"
) -> str | None:
    """Decide where to keep the state. None stands for a file beside the manifest."""
    if backend_option == "file":
        return None
    if backend_option is not None:
        _require_valid_backend(backend_option)
        return backend_option

    has_state_file = common.manifest_path.with_suffix(".state.json").exists()
    if has_state_file:
        return None
    return repository.default_backend


def _require_valid_backend(backend_option: str) -> None:
    from reconciler.manifest import scalars

    try:
        scalars.backend(backend_option)
    except ValueError:
        raise KeyctlError(
            f"--backend {quote(backend_option)} must be git:NAME, s3://BUCKET/OBJECT or file."
        ) from None


def _print_result(result: "InitResult", branch: str, source: "Source") -> None:
    """Print which files init wrote, and a numbered list of what the user must still do."""
    lines = [
        *result.file_outcomes,
        f"A new pipeline applies from the branch {branch}, with keyctl from",
        f"{source.url}@{source.ref}",
        "",
        *result.credential_advice,
        "",
        "What is left to do:",
    ]
    for number, instruction in enumerate(result.setup_instructions, start=1):
        lines += _format_instruction(number, instruction)
    _print_lines(lines)


def _format_instruction(number: int, instruction: str) -> list[str]:
    """Format an item of a numbered list: wrap its first line, and indent any further lines."""
    first_line, *further_lines = instruction.split("\n")
    wrapped_lines = textwrap.wrap(
        f"{number}. {first_line}",
        width=_INSTRUCTION_WIDTH,
        subsequent_indent="   ",
        break_on_hyphens=False,
    )
    return wrapped_lines + [f"     {line}" for line in further_lines]


def _print_warnings(result: "InitResult", source: "Source", sandbox: bool) -> None:
    """Warn about anything that makes the generated files unfit for real use.

    `source` is the Git repository and ref that the generated pipeline installs keyctl from.
    """
    messages = list(result.warnings)
    if sandbox:
        messages.append(
            "the manifest has the sandbox's keys. For your own, delete these files and run init "
            "without --sandbox."
        )
    if not source.is_pinned_to_commit:
        # The pipeline installs keyctl from a branch or a tag, which someone could repoint.
        messages.append(f"{source.ref} can move to other code. A commit's hash cannot.")
    if source.is_local:
        # The pipeline installs keyctl from a repository that exists only on this machine.
        messages.append("a hosted runner cannot reach that source. --source names another.")
    console.print_diagnostics([warning(message) for message in messages])


def _print_lines(lines: list[str]) -> None:
    console.print_text("\n".join(sanitize(line) for line in lines))
