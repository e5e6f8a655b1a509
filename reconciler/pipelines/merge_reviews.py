"""Limits the plan of a merge on GitHub to what the merged pull requests have reviewed."""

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
    """Return the plan without the changes that nobody has approved.

    A change is approved by a merged pull request that showed it, or by a hash that a person entered
    when starting the job (`manual_digests`). An approval only stands in for a review. The safety
    checks (guards) still run afterwards, so no hash gets a change past a guard.
    """
    # Deleting a revoked key is urgent, so it must not wait for GitHub or fail because of GitHub.
    deletes_revoked_key = any(change.reason is Reason.REVOKED for change in plan.changes)
    while True:
        try:
            new_reviews = _fetch_new_reviews(plan, project, merges)
        except KeyctlError as error:
            if not deletes_revoked_key:
                raise
            advice = f"keyctl could not read the latest reviews, so a re-run may help: {error}"
            return approvals.hold_unapproved(
                plan, new_reviews={}, manual_digests=manual_digests, advice=advice
            )

        approved_plan = approvals.hold_unapproved(
            plan, new_reviews, manual_digests, advice=_advice_to_rerun(merges)
        )

        is_all_approved = approved_plan.holds == plan.holds  # No further key was left out.
        if is_all_approved or deletes_revoked_key:
            return approved_plan
        # GitHub may list a pull request only some seconds after its merge, so wait and try again.
        if not merges.wait_for_another_pull_request():
            return approved_plan


def _fetch_new_reviews(
    plan: Plan, project: GitHubProject, merges: RecentMerges
) -> dict[str, list[str]]:
    """Fetch the hashes of the changes that each newly merged pull request approved.

    The result is keyed by the pull request's number.
    """
    digests_by_pull_request = {}
    for number in merges.pull_requests():
        if str(number) in plan.stored_state.approvals:
            continue  # An earlier run recorded this approval. It must not count twice.
        # Earlier releases of keyctl wrote one hash for the whole plan. Accept such a hash only
        # from the pull request whose merge started this run.
        digests_by_pull_request[str(number)] = project.reviewed_digests(
            number, accept_plan_digest=(number == merges.pull_request_that_started_job())
        )
    return digests_by_pull_request


def _advice_to_rerun(merges: RecentMerges) -> str:
    """Say that a re-run may help if GitHub may be late to list a pull request, or return ""."""
    commits = merges.new_commits_without_pull_request()
    if not commits:
        return ""
    return (
        f"GitHub lists no pull request for {name_commits(commits)}. If one was just merged, a "
        "re-run of this job may help."
    )
