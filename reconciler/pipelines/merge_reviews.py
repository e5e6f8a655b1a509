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
    """Return the plan without the changes that nobody has reviewed.

    A change counts as reviewed if a merged pull request showed it, or if a person entered its hash
    (digest) when starting the job.
    """
    deletes_revoked_key = any(change.reason is Reason.REVOKED for change in plan.changes)
    if deletes_revoked_key:  # That is urgent, so it must not depend on GitHub.
        return _hold_unreviewed_without_waiting(
            plan, project=project, merges=merges, manual_digests=manual_digests
        )

    while True:
        new_reviews = _fetch_new_reviews(plan, project, merges)
        reviewed_plan = approvals.hold_unapproved(
            plan, new_reviews, manual_digests, advice=_advice_to_rerun(merges)
        )
        # `holds` lists the work that a plan leaves out.
        is_all_reviewed = reviewed_plan.holds == plan.holds
        # GitHub may list a pull request only some seconds after its merge, so wait and try again.
        if is_all_reviewed or not merges.wait_for_another_pull_request():
            return reviewed_plan


def _hold_unreviewed_without_waiting(
    plan: Plan, *, project: GitHubProject, merges: RecentMerges, manual_digests: Collection[str]
) -> Plan:
    """Return the plan without its unreviewed changes, and look for new reviews only once.

    If GitHub fails to give the reviews, go on as if there were no new ones.
    """
    try:
        new_reviews = _fetch_new_reviews(plan, project, merges)
    except KeyctlError as error:
        new_reviews = {}
        advice = f"keyctl could not read the latest reviews, so a re-run may help: {error}"
    else:
        advice = _advice_to_rerun(merges)
    return approvals.hold_unapproved(plan, new_reviews, manual_digests, advice=advice)


def _fetch_new_reviews(
    plan: Plan, project: GitHubProject, merges: RecentMerges
) -> dict[str, list[str]]:
    """Map each newly merged pull request's number to the digests of the changes that it showed.

    A digest is a hash that identifies a change.
    """
    digests_by_pull_request = {}
    for number in merges.pull_requests():
        if str(number) in plan.stored_state.approvals:
            continue  # An earlier run recorded this review. It must not count twice.
        # Older releases of keyctl showed one digest for the whole plan. Such a digest approves only
        # the run that its own pull request started.
        started_this_run = number == merges.pull_request_that_started_job()
        digests_by_pull_request[str(number)] = project.reviewed_digests(
            number, accept_plan_digest=started_this_run
        )
    return digests_by_pull_request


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
