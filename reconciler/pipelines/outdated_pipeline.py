"""Warns when a pipeline does not give its jobs what they need in order to reach a store.

A generated pipeline is ready for every store that keyctl knew at the time, but not for a later one.
"""

import re
from collections.abc import Collection
from pathlib import Path

from reconciler import destinations
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import sanitize
from reconciler.model.ci_access import CiAccess
from reconciler.model.pipeline_names import PipelineNames
from reconciler.pipelines import workflow_files
from reconciler.plans.plan import Plan
from reconciler.remedies.advisor import Advisor
from reconciler.remedies.pipeline_upgrade import how_to_upgrade_pipeline
from reconciler.scaffold import gitlab


def warn_about_running_workflow(
    advisor: Advisor, passed_names: Collection[str]
) -> list[Diagnostic]:
    """Warn about each variable that the manifest's stores need, and that this GitHub job lacks.

    `passed_names` names the job's environment variables. A workflow passes a variable even if
    nobody has set it, so a missing name means that the workflow has no line for it.
    """
    needed_names = _needed_variable_names(
        destinations.ci_accesses(advisor.manifest.destination_kinds)
    )
    return [
        _variable_warning("this workflow", name, advisor)
        for name in needed_names
        if name not in passed_names
    ]


def warn_about_github_workflows(manifest_path: str, plan: Plan) -> list[Diagnostic]:
    """Warn about each environment variable that a new secret store needs, but a workflow lacks.

    For example, the plan is the first to use a certain secret store, and the GitHub workflow that
    will apply the plan never mentions that store's variables.
    """
    needed_names = _needed_variable_names(_newly_used_stores(plan))
    if not needed_names:
        return []

    warnings = []
    for path in workflow_files.find_delivering_workflows(manifest_path):
        for name in _names_missing_from(path, needed_names):
            warnings.append(_variable_warning(sanitize(path.name), name, plan.advisor))
    return warnings


def warn_about_gitlab_pipeline(manifest_path: str, plan: Plan) -> list[Diagnostic]:
    """Warn if the GitLab pipeline cannot sign in to a secret store that is new in the manifest.

    To sign in to a store, a job needs an OIDC token, which the pipeline's file must ask for under
    `id_tokens`.
    """
    path = Path(gitlab.pipeline_path(PipelineNames(manifest_path)))
    stores = _newly_used_stores(plan)
    token_names = [access.oidc.gitlab_token_variable for access in stores if access.oidc]
    return [
        warning(
            f"{path.name} has no {name} among its `id_tokens`, so its jobs cannot sign in to a "
            f"store that the manifest uses. To add it, {how_to_upgrade_pipeline(plan.advisor)}."
        )
        for name in _names_missing_from(path, token_names)
    ]


def _newly_used_stores(plan: Plan) -> list[CiAccess]:
    """List the kinds of secret store that the manifest is about to start using.

    A store that already holds a current key's secret is left out, since the CI jobs evidently have
    some way to reach it.
    """
    new_kinds = set(plan.advisor.manifest.destination_kinds)
    for record in plan.stored_state.current_keys().values():
        new_kinds -= {destination.kind for destination in record.destinations}
    return destinations.ci_accesses(new_kinds)


def _needed_variable_names(stores: list[CiAccess]) -> list[str]:
    """List the environment variables that a GitHub workflow needs to reach these secret stores."""
    names = []
    for store in stores:
        if store.oidc:
            # For a store with OIDC sign-in, list only the variable that turns the sign-in on.
            names.append(store.oidc.enabled_by.name)
        else:
            names += [variable.name for variable in store.variables]
    return names


def _names_missing_from(path: Path, names: list[str]) -> list[str]:
    """Return the variable names that do not appear anywhere in a CI pipeline's file."""
    try:
        text = path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []  # The team may have moved the file, so report nothing as missing.
    words = set(re.findall(r"\w+", text))
    return [name for name in names if name not in words]


def _variable_warning(workflow_name: str, variable_name: str, advisor: Advisor) -> Diagnostic:
    """Say that a GitHub workflow does not pass a store's variable, and how to add the variable."""
    return warning(
        f"{workflow_name} does not pass {variable_name} to keyctl, which needs that variable to "
        "reach a store that the manifest uses. Unless the job signs in there in another way, "
        f"{how_to_upgrade_pipeline(advisor)}."
    )
