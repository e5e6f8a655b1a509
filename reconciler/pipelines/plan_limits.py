"""Decides when the GitHub Action's plan job does less than a whole plan.

As a required check, the job runs on every pull request. It must then not fail a pull request for a
reason that has nothing to do with that pull request, such as drift or an outage of the API.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from reconciler import destinations
from reconciler.cloud import connection
from reconciler.core.errors import Refused
from reconciler.manifest.partial import read_manifest_despite_errors
from reconciler.model.manifest import Manifest
from reconciler.pipelines import github_runner, workflow_files
from reconciler.pipelines.proposed_changes import find_changed_paths
from reconciler.system.git import Git


class ReasonToLimitPlan(NamedTuple):
    """A reason to plan without ClickHouse's API, or not to plan. Neither approves any change."""

    explanation: str  # For the job's summary.
    skips_plan: bool


_ONLY_UNRELATED_FILES_CHANGED = ReasonToLimitPlan(
    "No file that concerns this manifest has changed, so keyctl made no plan.", skips_plan=True
)
_ONLY_STATE_CHANGED = ReasonToLimitPlan(
    "Of the files that concern this manifest, only the state has changed. So keyctl planned "
    "without a refresh, and the merge approves no change to a key.",
    skips_plan=False,
)
_DEPENDABOT_HAS_NO_SECRETS = ReasonToLimitPlan(
    "GitHub gives no secrets to a run that Dependabot starts. So keyctl planned without a refresh, "
    "and the merge approves no change to a key.",
    skips_plan=False,
)
_DEPENDABOT_CANNOT_READ_STATE = ReasonToLimitPlan(
    "GitHub gives no secrets to a run that Dependabot starts, and the state is on S3. So keyctl "
    "made no plan, and the merge approves no change to a key.",
    skips_plan=True,
)


def find_plan_limit(manifest_path: str, git: Git) -> ReasonToLimitPlan | None:
    """Return why this CI job should skip its plan or plan offline, or None for a normal plan."""
    limit_from_files = None
    if github_runner.boolean_input("only-if-changed"):
        limit_from_files = _limit_from_changed_files(manifest_path, git)
    if limit_from_files and limit_from_files.skips_plan:
        return limit_from_files  # The plan is skipped anyway, so missing secrets do not matter.

    limit_from_secrets = _limit_from_missing_secrets(manifest_path)
    if limit_from_secrets:
        return limit_from_secrets
    return limit_from_files


def _limit_from_missing_secrets(manifest_path: str) -> ReasonToLimitPlan | None:
    """Return a reason to limit the plan if Dependabot started a job that lacks needed secrets."""
    plan_calls_api = github_runner.boolean_input("refresh")  # A refresh reads the live keys.
    if plan_calls_api and _is_dependabot_without_secrets():
        state_location = _read_manifest_if_possible(manifest_path).backend or ""
        if state_location.startswith("s3://"):
            return _DEPENDABOT_CANNOT_READ_STATE  # Reading from S3 needs secrets too.
        return _DEPENDABOT_HAS_NO_SECRETS
    return None


def _is_dependabot_without_secrets() -> bool:
    """Tell whether Dependabot started this run, and the run has no ClickHouse credentials.

    Such a run does have credentials if the team has also stored them as Dependabot secrets.
    """
    is_dependabot = os.environ.get("GITHUB_ACTOR") == "dependabot[bot]"
    return is_dependabot and not connection.has_credential_variables()


def _limit_from_changed_files(manifest_path: str, git: Git) -> ReasonToLimitPlan | None:
    """Return a reason to limit the plan if a pull request leaves keyctl's configuration alone.

    For example, an edit of the README needs no plan. Return None to ask for a full plan.
    """
    changed_paths = find_changed_paths(git, github_runner.read_event())
    if changed_paths is None:
        return None  # The changes are unknown, so they may well concern the manifest.
    if _is_any_changed(_configuration_files(manifest_path), changed_paths):
        return None  # The configuration has changed.

    # keyctl may open a pull request to save its state file, and changes no key until that is
    # merged. Such a pull request is planned offline, so that an API outage cannot block its merge.
    state_file = Path(manifest_path).with_suffix(".state.json")
    if _is_any_changed([state_file], changed_paths):
        return _ONLY_STATE_CHANGED
    return _ONLY_UNRELATED_FILES_CHANGED


def _configuration_files(manifest_path: str) -> list[Path]:
    """List the files that decide what keyctl does with a manifest's keys."""
    manifest_file = Path(manifest_path)
    files = [manifest_file, *workflow_files.find_workflow_files(manifest_path)]
    for file_name in _rules_file_names(_read_manifest_if_possible(manifest_path)):
        # An encryption tool's rules file may be beside the manifest, or in any folder above it.
        files += [folder / file_name for folder in manifest_file.parents]
    return files


def _rules_file_names(manifest: Manifest) -> list[str]:
    """List the configuration files of the tools that encrypt a manifest's secrets."""
    tools = destinations.ci_accesses(manifest.destination_kinds)
    return [tool.rules_file_name for tool in tools if tool.rules_file_name]


def _read_manifest_if_possible(manifest_path: str) -> Manifest:
    """Return the valid parts of a manifest, or an empty manifest if it cannot be read."""
    try:
        return read_manifest_despite_errors(Path(manifest_path))
    except Refused:
        return Manifest(keys={})


def _is_any_changed(files: Iterable[Path], changed_paths: set[str]) -> bool:
    """Tell whether any of these files is among the paths that Git lists as changed.

    A file also counts as changed if it is a link to a changed file, or if a folder above it is a
    changed link or submodule.
    """
    for file in files:
        named_file = Path(os.path.relpath(file))
        link_target = Path(os.path.relpath(os.path.realpath(file)))
        for path in (named_file, *named_file.parents, link_target, *link_target.parents):
            if path.as_posix() in changed_paths:
                return True
    return False
