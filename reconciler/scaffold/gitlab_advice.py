"""Tells the user how to keep a GitLab project's own jobs out of keyctl's pipelines.

GitLab puts all of a project's jobs into one pipeline, so keyctl's daily schedule would also run a
deploy. keyctl never edits the user's files, so it names those jobs and prints the lines to add.

The first line of a step is prose. Any further line is to be copied.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from reconciler.core.text import quote, quote_all
from reconciler.model.pipeline_names import PipelineNames
from reconciler.scaffold.gitlab import MAIN_FILE, PIPELINE_VARIABLE
from reconciler.scaffold.gitlab_conditions import Answer, Value, Variables
from reconciler.scaffold.gitlab_project import JobFilter, ProjectJob, ProjectPipeline
from reconciler.scaffold.layout import Layout

_KEYCTL_STAGES = ("test", "deploy")
_UNSET_OUTSIDE_MERGE_REQUESTS = ("CI_MERGE_REQUEST_", "CI_OPEN_MERGE_REQUESTS")
_UNSET_IN_KEYCTL_PIPELINES = (
    "CI_COMMIT_TAG",
    "CI_EXTERNAL_PULL_REQUEST_",
    "CI_PIPELINE_TRIGGERED",
    "CI_UPSTREAM_",
    "KEYCTL_",
)


def steps_for_own_jobs(root: Path, layout: Layout, default_branch: str) -> list[str]:
    """Return instructions for editing the user's GitLab CI files to work beside keyctl's jobs.

    For example, keyctl's daily schedule must not also run the user's deploy job. `root` is the
    repository's folder.
    """
    if not (root / MAIN_FILE).exists():
        return []  # The project keeps its CI file elsewhere, where keyctl does not look.

    pipelines = _simulate_keyctl_pipelines(root, layout, default_branch)
    keyctl_condition = _condition_for_keyctl_pipelines(layout.names)
    return [
        *_advise_on_stages(pipelines[0]),  # The first pipeline is the scheduled one.
        *_advise_on_workflow(pipelines, keyctl_condition),
        *_advise_on_review_pipelines(root, layout.branch, default_branch),
        *_advise_on_jobs(pipelines, keyctl_condition, layout.branch),
    ]


def _simulate_keyctl_pipelines(
    root: Path, layout: Layout, default_branch: str
) -> list[ProjectPipeline]:
    """Simulate one GitLab pipeline for each way to start keyctl, beginning with its schedule."""
    branch_variables = _branch_variables(layout.branch, default_branch)
    return [
        ProjectPipeline(root, _with_known_unset_variables({**branch_variables, **start_variables}))
        for start_variables in _ways_to_start_keyctl(layout.names)
    ]


def _hand_started_variables(names: PipelineNames) -> list[str]:
    """Name the variables with which a person starts keyctl's revoke, replace or rotate job."""
    return [names.variable("KEYCTL", command) for command in ("REVOKE", "REPLACE", "ROTATE")]


def _ways_to_start_keyctl(names: PipelineNames) -> list[dict[str, Value]]:
    """List the ways to start a GitLab pipeline just for keyctl, each as the variables it sets.

    The source "web" means that a person starts the pipeline by hand.
    """
    ways: list[dict[str, Value]] = [
        {"CI_PIPELINE_SOURCE": "schedule", PIPELINE_VARIABLE: "true"},
        {"CI_PIPELINE_SOURCE": "web", PIPELINE_VARIABLE: "true"},
    ]
    # To revoke, replace or rotate a key, a person sets a variable to that key's name.
    for variable in _hand_started_variables(names):
        ways.append({"CI_PIPELINE_SOURCE": "web", variable: "a-handle"})  # Any name will do.
    return ways


def _condition_for_keyctl_pipelines(names: PipelineNames) -> str:
    """Write the GitLab condition that holds only in pipelines that are started for keyctl.

    It checks the pipeline's source too, so that a variable which someone sets for the whole project
    cannot keep the project's jobs out of its pushes and merge requests.
    """
    is_marked = f'${PIPELINE_VARIABLE} == "true"'
    asks_for_job = " || ".join(f"${variable}" for variable in _hand_started_variables(names))
    return (
        f'$CI_PIPELINE_SOURCE == "schedule" && {is_marked} || '
        f'$CI_PIPELINE_SOURCE == "web" && ({is_marked} || {asks_for_job})'
    )


def _branch_variables(branch: str, default_branch: str) -> dict[str, Value]:
    """Return the variables that GitLab sets in every pipeline on keyctl's branch."""
    return {
        "CI": "true",
        "GITLAB_CI": "true",
        "CI_COMMIT_BRANCH": branch,
        "CI_COMMIT_REF_NAME": branch,
        "CI_COMMIT_REF_SLUG": re.sub("[^a-z0-9]", "-", branch.lower()).strip("-"),
        "CI_COMMIT_REF_PROTECTED": "true",  # Or else no job would get the admin key.
        "CI_DEFAULT_BRANCH": default_branch,
    }


def _with_known_unset_variables(values: dict[str, Value]) -> Variables:
    """Return `values` with the knowledge that variables for tags and merge requests are unset."""
    return Variables(values, _UNSET_IN_KEYCTL_PIPELINES + _UNSET_OUTSIDE_MERGE_REQUESTS)


def _advise_on_stages(pipeline: ProjectPipeline) -> Iterator[str]:
    """Ask for the stages that keyctl's jobs are in, if the project's list of stages lacks them."""
    stages = pipeline.stages
    if stages is None or not all(isinstance(stage, str) for stage in stages):
        return  # The project uses GitLab's default stages, or keyctl cannot read its whole list.
    missing_stages = [stage for stage in _KEYCTL_STAGES if stage not in stages]
    if missing_stages:
        yield (
            f"Add {' and '.join(missing_stages)} to your `stages`, unless you have moved keyctl's "
            "jobs to other stages. GitLab rejects every pipeline while a job's stage is missing."
        )


def _advise_on_workflow(pipelines: Sequence[ProjectPipeline], condition: str) -> Iterator[str]:
    """Tell the user which rule to add if GitLab's `workflow:rules` may block keyctl's pipelines.

    `condition` is a GitLab `if` expression that is true only in those pipelines.
    """
    all_start = min(pipeline.starts for pipeline in pipelines)  # NO < MAYBE < YES.
    if all_start is Answer.YES:
        return
    verb = "keep" if all_start is Answer.NO else "may keep"
    yield (
        f"Your `workflow:rules` {verb} GitLab from starting keyctl's schedule, or the pipelines "
        f"that you run by hand after a leak. Set the variable {PIPELINE_VARIABLE} to true in that "
        "schedule, and make this the first of those rules:\n"
        f"- if: {condition}"
    )


def _advise_on_review_pipelines(root: Path, branch: str, default_branch: str) -> Iterator[str]:
    """Warn if the project's `workflow:rules` block GitLab's pipelines for merge requests or pushes.

    keyctl plans and applies an edit in those pipelines. The warning suggests no rule to add,
    because a rule that allowed them would also start the project's own jobs.
    """
    # Test the rules against the variables of a made-up merge request, and then of a push.
    merge_request: dict[str, Value] = {
        "CI_PIPELINE_SOURCE": "merge_request_event",
        "CI_COMMIT_BRANCH": None,
        "CI_DEFAULT_BRANCH": default_branch,
        "CI_MERGE_REQUEST_ID": "1",
        "CI_MERGE_REQUEST_IID": "1",
        "CI_MERGE_REQUEST_TARGET_BRANCH_NAME": branch,
    }
    if _never_starts(root, Variables(merge_request, unset_prefixes=_UNSET_IN_KEYCTL_PIPELINES)):
        yield (
            "Your `workflow:rules` allow no merge request pipelines, so reviewers will see no "
            "plan. Allow those pipelines, or read the plan after the merge."
        )

    push = {**_branch_variables(branch, default_branch), "CI_PIPELINE_SOURCE": "push"}
    if _never_starts(root, _with_known_unset_variables(push)):
        yield (
            f"Your `workflow:rules` allow no pipeline for a push to {branch}, so a merge starts no "
            "plan. Allow that pipeline, or after each merge run one by hand with "
            f"{PIPELINE_VARIABLE} set to true."
        )


def _never_starts(root: Path, variables: Variables) -> bool:
    """Return whether `workflow:rules` are sure to rule out the pipeline with these variables."""
    return ProjectPipeline(root, variables).starts is Answer.NO


def _advise_on_jobs(
    pipelines: Sequence[ProjectPipeline], condition: str, branch: str
) -> Iterator[str]:
    """Tell the user how to keep their other GitLab jobs out of keyctl's pipelines.

    `condition` is a GitLab `if` expression that is true only in keyctl's pipelines.
    """
    jobs = _jobs_in_any(pipelines)
    unread_parts = _describe_unread_parts(pipelines, jobs)  # Such as an included remote file.
    if not jobs and not unread_parts:
        return

    yield (
        "keyctl's schedule, and the pipelines that you run by hand for keyctl, also run your "
        f"project's own jobs. Set the variable {PIPELINE_VARIABLE} to true in keyctl's schedule, "
        f"and whenever you run a pipeline on {branch} only to plan and apply. The lines below then "
        "keep your jobs out of those pipelines, and out of no others."
    )
    skip_rule = f"- if: {condition}\n  when: never"
    yield from _advise_on_jobs_with_rules(jobs, skip_rule)
    yield from _advise_on_jobs_without_rules(jobs, condition)
    if unread_parts:
        yield _advise_on_unread_parts(unread_parts, skip_rule)


def _advise_on_jobs_with_rules(jobs: Sequence[ProjectJob], skip_rule: str) -> Iterator[str]:
    """Tell the user to add `skip_rule` to each of these GitLab jobs that has `rules`."""
    jobs_with_rules = [job for job in jobs if job.filter is JobFilter.RULES]
    if jobs_with_rules:
        yield (
            f"{_name_jobs(jobs_with_rules)} Make this the first of their `rules`. If a job gets "
            f"its rules from a template or an anchor, add it there:\n{skip_rule}"
        )


def _advise_on_jobs_without_rules(jobs: Sequence[ProjectJob], condition: str) -> Iterator[str]:
    """Tell the user how to make the GitLab jobs that lack `rules` skip when `condition` is true.

    The advice uses GitLab's older `except` keyword. Adding `rules` would also change which other
    pipelines run the job, and whether the job is allowed to fail.
    """
    jobs_without_rules = [job for job in jobs if job.filter is JobFilter.ONLY_AND_EXCEPT]
    if jobs_without_rules:
        # An existing `except: [main]` has to become `except: {refs: [main], variables: [...]}`.
        yield (
            f"{_name_jobs(jobs_without_rules)} They have no `rules`, so add this to each. If a "
            "job has an `except` list already, keep that list under `refs`, beside `variables`:\n"
            f"except:\n  variables:\n    - {condition}"
        )


def _advise_on_unread_parts(unread_parts: str, skip_rule: str) -> str:
    """Ask the user to look for jobs in the parts of the GitLab CI files that keyctl cannot read.

    `unread_parts` is a text that names those parts. `skip_rule` is the YAML that keeps a job out of
    keyctl's pipelines.
    """
    return (
        f"{unread_parts} In GitLab's pipeline editor, look through the full configuration for more "
        "jobs and for `workflow:rules`. Make this the first rule of each job that has `rules`, and "
        f"put its condition under `except:variables` in any other job:\n{skip_rule}"
    )


def _jobs_in_any(pipelines: Sequence[ProjectPipeline]) -> list[ProjectJob]:
    """List the project's jobs that are, or may be, in at least one of these pipelines."""
    jobs_by_name: dict[str, ProjectJob] = {}
    for pipeline in pipelines:
        for job in pipeline.own_jobs():
            # For a job in several pipelines, keep the strongest answer: YES > MAYBE > NO.
            known_job = jobs_by_name.get(job.name)
            if known_job is None or job.is_in_pipeline > known_job.is_in_pipeline:
                jobs_by_name[job.name] = job
    return [job for job in jobs_by_name.values() if job.is_in_pipeline is not Answer.NO]


def _name_jobs(jobs: Sequence[ProjectJob]) -> str:
    """Name the jobs that are sure to be in keyctl's pipelines, and then those that may be."""
    sure_names = [job.name for job in jobs if job.is_in_pipeline is Answer.YES]
    possible_names = [job.name for job in jobs if job.is_in_pipeline is Answer.MAYBE]

    sentences = []
    if sure_names:
        sentences.append(f"These jobs would run in keyctl's pipelines: {quote_all(sure_names)}.")
    if possible_names:
        sentences.append(
            "Depending on variables or files, these jobs may run in keyctl's pipelines: "
            f"{quote_all(possible_names)}."
        )
    return " ".join(sentences)


def _describe_unread_parts(pipelines: Sequence[ProjectPipeline], jobs: Sequence[ProjectJob]) -> str:
    """Say which GitLab CI files and jobs keyctl could not read in full, or return "" if none."""
    unread_files = dict.fromkeys(file for pipeline in pipelines for file in pipeline.unread_files)
    sentences = [
        f"keyctl cannot read {quote(file.name, limit=200)}, which {file.problem}."
        for file in unread_files
    ]
    unknown_names = [job.name for job in jobs if job.filter is JobFilter.UNKNOWN]
    if unknown_names:
        sentences.append(f"keyctl sees only part of these jobs: {quote_all(unknown_names)}.")
    return " ".join(sentences)
