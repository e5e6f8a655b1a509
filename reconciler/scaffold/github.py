"""Generates the GitHub workflows from templates/github, and says how to set them up."""

from collections.abc import Callable, Iterable
from pathlib import PurePosixPath

from reconciler.model.ci_access import CiAccess
from reconciler.scaffold.accesses import all_accesses
from reconciler.scaffold.addresses import parse_address
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.oidc_subjects import github_identities
from reconciler.scaffold.rendering import render_template
from reconciler.scaffold.store_steps import add_to_prose, trust_instructions, variable_instructions
from reconciler.state import s3_access

WORKFLOW_FOLDER = ".github/workflows"

_WORKFLOWS = ("plan", "apply", "rotate", "check", "revoke")
_CHECKOUT_ACTION = "actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2"
_ENV_INDENT = " " * 10  # Of an entry in the `env` of a step.


def pipeline_files(layout: Layout) -> dict[str, str]:
    """Return the text of each GitHub workflow, by its path in the repository."""
    values = {
        **layout.template_values(),
        **_variable_names(layout),
        "admin_key_id": _admin_secret_expression(layout, "KEY"),
        "admin_secret": _admin_secret_expression(layout, "SECRET"),
        "env_for_all_stores": _env_entries(layout, all_accesses()),
        "env_to_write_state": _env_entries(layout, [s3_access.CI_ACCESS]),
        "env_to_read_state": _env_entries(layout, [s3_access.CI_ACCESS], for_reading=True),
        "checkout_action": _CHECKOUT_ACTION,
        "source_action": layout.source_action or "",
    }
    conditions = {
        "state_is_on_s3": layout.state_is_on_s3,
        "source_is_an_action": layout.source_action is not None,
    }

    texts_by_path = {}
    for workflow in _WORKFLOWS:
        path = workflow_path(layout, workflow)
        texts_by_path[path] = render_template(f"github/{workflow}.yml", values, conditions)
    return texts_by_path


def workflow_path(layout: Layout, command: str) -> str:
    """Return the path of the generated workflow that runs a command, such as "plan"."""
    return f"{WORKFLOW_FOLDER}/{layout.names.job(command)}.yml"


def _variable_names(layout: Layout) -> dict[str, str]:
    """Return the names of the secrets and variables that differ from one manifest to another."""
    return {
        "read_key_id_variable": layout.names.variable("CLICKHOUSE", "READ_KEY"),
        "read_secret_variable": layout.names.variable("CLICKHOUSE", "READ_SECRET"),
    }


def _env_entries(layout: Layout, accesses: Iterable[CiAccess], *, for_reading: bool = False) -> str:
    """Return the lines of a workflow's `env:` block, such as `TOKEN: ${{ secrets.TOKEN }}`.

    Each of the `accesses` lists the variables that keyctl needs to sign in to one service. With
    `for_reading`, a variable takes its read-only value if it has one.
    """
    entries = []
    for access in accesses:
        for variable in access.variables:
            source = "secrets" if variable.is_secret else "vars"
            # The name on GitHub may include the manifest's name, which `layout.names` supplies.
            github_name = variable.name_on_github(layout.names, for_reading=for_reading)
            entries.append(variable.name + ": ${{ " + f"{source}.{github_name}" + " }}")
    return f"\n{_ENV_INDENT}".join(entries)  # The template indents the first line.


def _admin_secret_name(layout: Layout, half: str) -> str:
    """Name the repository secret that holds the admin key's KEY or SECRET, as `half` says.

    Each manifest has names of its own, because all workflows share the repository's secrets.
    """
    if not layout.names.slug:
        return f"CLICKHOUSE_CLOUD_API_{half}"
    return layout.names.variable("CLICKHOUSE", f"ADMIN_{half}")


def _admin_secret_expression(layout: Layout, half: str) -> str:
    """Return the GitHub Actions expression that reads the admin key's Key ID or its secret.

    `half` is "KEY" for the Key ID, or "SECRET" for the secret. The expression prefers the
    repository secret that is named for this manifest, and falls back on the standard name.
    """
    manifest_secret = f"secrets.{_admin_secret_name(layout, half)}"
    standard_secret = f"secrets.CLICKHOUSE_CLOUD_API_{half}"
    if manifest_secret == standard_secret:
        return standard_secret  # The default manifest, keys.yaml, uses the standard name.
    return f"{manifest_secret} || {standard_secret}"


def setup_instructions(layout: Layout, read_file: Callable[[str], str]) -> list[str]:
    """List what the user must still do on GitHub before the workflows can run.

    `read_file` returns the text of a file in the repository, or an empty string if it is missing.
    """
    names = _variable_names(layout)
    instructions = [
        "Add a read-only ClickHouse key as the repository secrets "
        f"{names['read_key_id_variable']} and {names['read_secret_variable']}.",
        f"Create the GitHub environment {layout.environment}, limited to the branch "
        f"{layout.branch}. Add an admin key as its secrets CLICKHOUSE_CLOUD_API_KEY and "
        f"CLICKHOUSE_CLOUD_API_SECRET. {_advise_without_environments(layout, read_file)}",
    ]

    instructions += _secret_store_instructions(layout)
    instructions += _enterprise_server_instructions(layout)
    instructions.append(
        "Commit these files on a branch, open a pull request, read its plan, and merge it. "
        f"{_source_access_advice(layout)} To block later merges whose plan fails, require the "
        f"check {layout.names.job('plan')} in the rules of the branch {layout.branch}."
    )
    return instructions


def _secret_store_instructions(layout: Layout) -> list[str]:
    """Say which CI variables each secret store needs, and how to make it trust the GitHub jobs."""
    job_identities = github_identities(layout)
    instructions = variable_instructions(layout, job_identities)
    if instructions:
        # This note applies to all the stores, so give it once, in the last instruction.
        instructions[-1] = add_to_prose(
            instructions[-1],
            "If your GitHub plan has no environments, use the repository's variables and secrets. "
            "All manifests share those, so keep any value that is there already.",
        )
    return instructions + trust_instructions(layout, job_identities)


def _enterprise_server_instructions(layout: Layout) -> list[str]:
    """List what the workflows also need if the user's repository is on GitHub Enterprise Server."""
    origin = parse_address(layout.origin_url)
    if origin is None or not origin.is_on_enterprise_server:
        return []

    actions = "actions/checkout and actions/setup-python"
    if layout.source.is_on_github:
        actions = f"keyctl, {actions}"
    return [
        f"If {origin.host} is a GitHub Enterprise Server, it has no hosted runners, so set "
        f"`runs-on` in each workflow to your own Linux runners. The server must also have "
        f"{actions} at the pinned commits. Its administrator can provide them with GitHub Connect "
        "or actions-sync."
    ]


def _advise_without_environments(layout: Layout, read_file: Callable[[str], str]) -> str:
    """Say where to store the ClickHouse admin key if the user's GitHub plan lacks environments.

    The key then goes in repository secrets, which all manifests share. To keep them apart, a
    manifest such as prod.yaml has secret names of its own, which older workflow files do not read.
    """
    key_id_name = _admin_secret_name(layout, "KEY")
    secret_name = _admin_secret_name(layout, "SECRET")
    has_own_secret_names = bool(layout.names.slug)
    outdated_files = _workflows_missing_secret(key_id_name, layout, read_file)

    if has_own_secret_names and outdated_files:
        return (
            "If your GitHub plan has no environments, first delete these workflows and run this "
            "command again, because they do not read the repository secrets that belong to this "
            f"manifest alone: {', '.join(outdated_files)}."
        )
    return (
        "If your GitHub plan has no environments, add the key as the repository secrets "
        f"{key_id_name} and {secret_name}, which anyone who can push a branch can read."
    )


def _workflows_missing_secret(
    secret_name: str, layout: Layout, read_file: Callable[[str], str]
) -> list[str]:
    """Name the existing workflow files that should read this secret, but do not.

    Such files can remain from an earlier release, because `keyctl init` never overwrites one.
    """
    file_names = []
    for path, generated_text in pipeline_files(layout).items():
        existing_text = read_file(path)
        if existing_text and secret_name in generated_text and secret_name not in existing_text:
            file_names.append(PurePosixPath(path).name)
    return file_names


def _source_access_advice(layout: Layout) -> str:
    """Say what the user's workflows need in order to fetch keyctl from its own repository.

    A workflow can fetch a private copy of keyctl only by loading it as a GitHub Action.
    """
    if layout.source_action is None:
        return "The pipeline fetches keyctl with no token, so keyctl's repository must be public."

    if not layout.source.is_on_github:  # The Action is on the company's GitHub Enterprise host.
        return (
            "If your copy of keyctl is private or internal, its repository must allow access under "
            "Settings > Actions > General."
        )

    # On github.com, a job's token can reach only private Actions that have the same owner.
    if layout.job_token_can_reach_source:
        return (
            "If your copy of keyctl is private, this repository must be private too, and keyctl's "
            "repository must allow access under Settings > Actions > General."
        )
    return "keyctl's repository must be public, unless it has the same owner as this repository."
