"""Limits the plan of a merge on GitHub to what the merged pull requests have reviewed.

An approval only stands in for a review. The safety checks (guards) still run afterwards, so no
approval gets a change past a guard.
"""

from collections.abc import Collection

from reconciler.core.errors import KeyctlError
from reconciler.model.changes import Reason
from reconciler.pipelines.github_api import GitHubProject
from reconciler.pipelines.recent_merges import RecentMerges, name_commits
from reconciler.plans import approvals
from reconciler.plans.plan import Plan


def hold_unreviewed(
    plan: Plan, *, project: GitHubProject, merges: RecentMerges, manual_digests: Collection[str]
) -> Plan:
    """Return the plan with each change that nobody has reviewed left out ("held").

    A change counts as reviewed if keyctl's comment on a merged pull request listed it, or if a
    person entered its hash (digest) when starting the job.
    """
    deletes_revoked_key = any(change.reason is Reason.REVOKED for change in plan.changes)
    if deletes_revoked_key:  # This is urgent, so do not wait for GitHub.
        return _hold_unreviewed_despite_github_errors(
            plan, project=project, merges=merges, manual_digests=manual_digests
        )

    # GitHub may list a pull request only some seconds after its merge, so wait and ask again.
    while True:
        reviewed_digests = _fetch_newly_reviewed_digests(plan, project, merges)
        reviewed_plan = approvals.hold_unapproved(
            plan, reviewed_digests, manual_digests, advice=_advice_to_rerun(merges)
        )
        is_all_reviewed = reviewed_plan.holds == plan.holds  # Nothing more was left out.
        if is_all_reviewed or not merges.wait_for_another_pull_request():
            return reviewed_plan


def _hold_unreviewed_despite_github_errors(
    plan: Plan, *, project: GitHubProject, merges: RecentMerges, manual_digests: Collection[str]
) -> Plan:
    """Return the plan with its unreviewed changes left out ("held"), even if GitHub is failing.

    The plan deletes a revoked key, which must not wait for an outage to end. `manual_digests` are
    the hashes of changes that a person approved when starting the job.
    """
    try:
        reviewed_digests = _fetch_newly_reviewed_digests(plan, project, merges)
    except KeyctlError as error:
        reviewed_digests = {}  # Approvals that earlier runs saved still count.
        advice = f"keyctl could not read the latest reviews, so a re-run may help: {error}"
    else:
        advice = _advice_to_rerun(merges)  # Empty unless a pull request seems to be missing.
    # The user sees the advice only beside a change that is left out.
    return approvals.hold_unapproved(plan, reviewed_digests, manual_digests, advice=advice)


def _fetch_newly_reviewed_digests(
    plan: Plan, project: GitHubProject, merges: RecentMerges
) -> dict[str, list[str]]:
    """Map each newly merged pull request's number to the hashes (digests) of its reviewed changes.

    keyctl posts its planned changes as a comment on each pull request, with a digest for each.
    Merging the pull request marks those changes as reviewed. A pull request is skipped here if an
    earlier run has saved its digests in the state already.
    """
    numbers_already_saved = plan.stored_state.approvals
    digests_by_number = {}
    for number in merges.pull_requests():
        if str(number) not in numbers_already_saved:
            digests_by_number[str(number)] = _fetch_reviewed_digests(number, project, merges)
    return digests_by_number


def _fetch_reviewed_digests(
    pull_request: int, project: GitHubProject, merges: RecentMerges
) -> list[str]:
    """Return the hashes (digests) of the changes that keyctl showed on a pull request.

    Older releases of keyctl showed a single digest for the whole plan. Accept that form only if the
    merge of this pull request started the present job.
    """
    started_this_job = pull_request == merges.pull_request_that_started_job()
    return project.reviewed_digests(pull_request, accept_plan_digest=started_this_job)


def _advice_to_rerun(merges: RecentMerges) -> str:
    """Return advice to re-run the job if a new commit has no pull request, or else return "".

    GitHub can take a while to link a commit to the pull request that merged it.
    """
    commits = merges.new_commits_without_pull_request()
    if not commits:
        return ""
    return (
        f"GitHub lists no pull request for {name_commits(commits)}. If one was just merged, a "
        "re-run of this job may help."
    )
