"""Generates the GitLab pipeline from templates/gitlab, and says how to set it up."""

import re
from collections.abc import Iterable

from reconciler.model.ci_access import CiAccess
from reconciler.model.pipeline_names import PipelineNames
from reconciler.scaffold.accesses import all_accesses
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.oidc_subjects import gitlab_identities
from reconciler.scaffold.rendering import render_template
from reconciler.scaffold.store_steps import trust_instructions, variable_instructions
from reconciler.state import s3_access

MAIN_FILE = ".gitlab-ci.yml"
# This CI variable says whose a pipeline is. With "true", the project's own jobs stay out, once the
# user has added the rule for that. With "false", keyctl's jobs stay out of a schedule. They run if
# it is not set, so that a forgotten variable cannot silently stop the rotations.
PIPELINE_VARIABLE = "KEYCTL_PIPELINE"
# templates/gitlab/install.yml installs keyctl in this folder.
RUN_JOB_COMMAND = 'bash "$CI_PROJECT_DIR.keyctl"/env/module reconciler.pipelines.gitlab'

_ID_TOKEN_INDENT = " " * 4  # Of an entry in the `id_tokens` of a job.
_KEYCTL_INCLUDE_LINES = re.compile(r"include:|- local: .gitlab/keyctl\S*")
# A mention of merge requests, unless it is in a rule that excludes them.
_RUNS_ON_MERGE_REQUESTS = re.compile(r"merge_request(?!.*\s+when: never)", re.IGNORECASE)


def pipeline_path(names: PipelineNames) -> str:
    """Return the path in the repository of the file that holds one manifest's jobs."""
    return f".gitlab/{names.prefix}.yml"


def pipeline_files(layout: Layout) -> dict[str, str]:
    """Return the text of keyctl's GitLab pipeline, and of the main CI file that includes it.

    Each text is indexed by its file's path in the repository.
    """
    jobs_file = pipeline_path(layout.names)
    other_stores = [access for access in all_accesses() if access != s3_access.CI_ACCESS]
    values = {
        **layout.template_values(),
        "pipeline_file": jobs_file,
        "id_tokens_for_state": _id_token_entries([s3_access.CI_ACCESS]),
        "id_tokens_for_other_stores": _id_token_entries(other_stores),
        "install_script": install_script(layout),
        "run_job": RUN_JOB_COMMAND,
        "pipeline_variable": PIPELINE_VARIABLE,
        **_key_action_variables(layout.names),
    }
    # A slug identifies the manifest, such as PROD in KEYCTL_PROD_REVOKE. keys.yaml has none.
    conditions = {"variables_have_slug": bool(layout.names.slug)}
    return {
        jobs_file: render_template("gitlab/pipeline.yml", values, conditions),
        MAIN_FILE: render_template("gitlab/main.yml", values, conditions),
    }


def _key_action_variables(names: PipelineNames) -> dict[str, str]:
    """Name the CI variables that a user sets on a pipeline to revoke, replace or rotate a key.

    Each manifest has its own variables, so that only that manifest's job starts.
    """
    return {
        "revoke_variable": names.variable("KEYCTL", "REVOKE"),
        "replace_variable": names.variable("KEYCTL", "REPLACE"),
        "rotate_variable": names.variable("KEYCTL", "ROTATE"),
    }


def _id_token_entries(accesses: Iterable[CiAccess]) -> str:
    """Return the YAML under a GitLab job's `id_tokens`, which requests its OIDC tokens.

    Each of `accesses` describes one secret store, and the job gets a token for each store
    that has an OIDC sign-in. The first line is not indented, because the template indents it.
    """
    lines = []
    for access in accesses:
        if access.oidc:
            lines += [f"{access.oidc.gitlab_token_variable}:", f"  aud: {access.oidc.audience}"]
    return f"\n{_ID_TOKEN_INDENT}".join(lines)


def install_script(layout: Layout) -> str:
    """Return the lines of `before_script` that fetch keyctl and install it."""
    token_variable = "CI_JOB_TOKEN"
    if not layout.job_token_can_reach_source:
        # keyctl's repository is on another host, which must not receive the job's built-in token.
        # The user supplies a token for that host instead.
        token_variable = "KEYCTL_SOURCE_TOKEN"

    values = {**layout.template_values(), "token_variable": token_variable}
    return render_template("gitlab/install.yml", values, conditions={}).removesuffix("\n")


def source_access_advice(layout: Layout) -> str:
    """Return advice on how to let a GitLab pipeline download keyctl from a private repository."""
    if layout.job_token_can_reach_source:
        # keyctl's repository is on the pipeline's own GitLab host, so the built-in token will do.
        return (
            "If your copy of keyctl is private, "
            "add this project to the job token allowlist of keyctl's project."
        )
    return (
        "If your copy of keyctl is private, "
        "set KEYCTL_SOURCE_TOKEN to a token that can read that copy."
    )


def setup_instructions(layout: Layout) -> list[str]:
    """List what the user must still set on GitLab before the generated pipeline can run."""
    read_environment = f"{layout.environment}-read"
    write_environment = layout.environment
    instructions = [
        "Add these masked CI/CD variables, each scoped to its environment:\n"
        f"{read_environment}, not protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: a read-only key\n"
        f"{write_environment}, protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: an admin key",
        _project_settings_instruction(layout),
    ]
    # Each secret store in use needs its CI variables and must trust the jobs' OIDC tokens.
    job_identities = gitlab_identities(layout)
    instructions += variable_instructions(layout, job_identities)
    instructions += trust_instructions(layout, job_identities)
    return instructions


def steps_to_include_pipeline(layout: Layout, main_file_text: str) -> list[str]:
    """Tell the user how to include keyctl's jobs in .gitlab-ci.yml, unless that is done already."""
    jobs_file = pipeline_path(layout.names)
    mention_outside_comment = rf"^[^#\n]*{re.escape(jobs_file)}"
    if re.search(mention_outside_comment, main_file_text, re.MULTILINE):
        return []
    return [
        f"Include keyctl's jobs in {MAIN_FILE}. If that file has an `include` already, add only "
        f"the entry to its list:\ninclude:\n  - local: {jobs_file}"
    ]


def first_merge_step(layout: Layout) -> str:
    """Say how to run the generated pipeline for the first time."""
    return (
        "Commit these files on a branch, and merge it. Read the plan in the log of the job "
        f"{layout.names.job('plan')}, and then start the job {layout.names.job('apply')}."
    )


def _project_settings_instruction(layout: Layout) -> str:
    """Tell the user which of the GitLab project's CI/CD settings the pipeline depends on."""
    push_advice = (
        "In the project's CI/CD settings, let job tokens push to the repository. If you cannot, "
        "put a token with the scope write_repository in the protected variable KEYCTL_PUSH_TOKEN, "
        f"for the environment {layout.environment}."
    )
    variables_advice = (
        "Let maintainers use pipeline variables, which they need to revoke or replace a leaked key."
    )
    schedule_advice = (
        f"Add a daily schedule for the branch {layout.branch}, with the variable "
        f"{PIPELINE_VARIABLE} set to true. Set it to false in any other schedule for that branch, "
        "or that schedule will start keyctl's jobs too."
    )
    return f"{push_advice} {variables_advice} {schedule_advice} {source_access_advice(layout)}"


def warn_about_existing_pipeline(main_file_text: str) -> list[str]:
    """Warn if the project has jobs of its own, and none seems to run on merge requests.

    keyctl's plan job would then give each merge request a second pipeline, without the project's
    tests. GitLab's setting "Pipelines must succeed" looks only at that pipeline, so a merge request
    could be merged although its tests fail.
    """
    project_jobs_text = _KEYCTL_INCLUDE_LINES.sub("", main_file_text).strip()
    if not project_jobs_text or _RUNS_ON_MERGE_REQUESTS.search(project_jobs_text):
        return []
    return [
        "if none of your own jobs runs on merge requests, keyctl adds a second pipeline to each "
        'merge request for its plan. The setting "Pipelines must succeed" then checks only that '
        "pipeline, and ignores your tests. Make your tests run on merge requests too."
    ]
