"""The GitHub issue that stays open while `keyctl check` fails.

Its body always shows the latest report. An edit notifies nobody, so each new finding also gets a
comment. A hidden line of the body remembers which findings have been announced, as hashes.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from reconciler.pipelines.github_api import MAX_TEXT_BYTES, CheckIssue, GitHubProject, short_hash
from reconciler.pipelines.job_report import JobReport
from reconciler.reports.check import Finding
from reconciler.views import markdown
from reconciler.views.markdown_fit import Room
from reconciler.views.markdown_page import Page

_MAX_SEPARATE_COMMENTS = 10
_MAX_REMEMBERED_HASHES = 1500
# The notice has no link to the run, because the issue would then need an edit after every check.
_ISSUE_ROOM = Room(MAX_TEXT_BYTES, "an issue", "See the check job's summary for the rest.")
_JOB_FAILED_HASH = short_hash("the job failed")

# No line of a report begins with text from outside keyctl, so only keyctl can have written these.
_HASHES_LINE = re.compile("<!-- keyctl findings: (?P<hashes>[0-9a-f ]*) -->")
_FINDING_LINE = re.compile(r"^- \*\*(?P<code>[a-z-]+)\*\* `(?P<subject>[^`]+)`", re.MULTILINE)


class _Comment(NamedTuple):
    """A comment to post, and the hashes of the problems that it announces."""

    page: Page
    hashes: set[str]


def update_check_issue(project: GitHubProject, report: JobReport, heading: str) -> None:
    """Keep a GitHub issue open while `keyctl check` fails, and close it once the check passes."""
    if report.ok and not _is_check_complete(report):
        return  # An incomplete check does not prove that the issue's problems are gone.

    issue = project.find_check_issue()
    if report.ok:
        if issue:
            project.close_check_issue(issue)
        return

    page = Page.joined(heading, _report_with_mentions(report))
    if issue:
        _update_open_issue(project, issue=issue, report=report, page=page)
    else:
        # Opening the issue notifies its readers, so record all its problems as announced.
        body = _render_body(page, announced_hashes=_hashes_of_problems(report))
        project.open_check_issue(body)


def _update_open_issue(
    project: GitHubProject, *, issue: CheckIssue, report: JobReport, page: Page
) -> None:
    """Comment on each new problem that the check found, and make the issue's body show `page`.

    The body also stores a hash of each problem that has been announced, so that a later check does
    not comment on it again.
    """
    announced_hashes = _read_announced_hashes(issue.body)
    open_hashes = _hashes_of_open_problems(report, announced_hashes)
    comments = _comments_to_post(report, announced_hashes)

    # A new problem counts as announced only once its comment has been posted.
    unposted_hashes = {problem_hash for comment in comments for problem_hash in comment.hashes}
    try:
        for comment in comments:
            project.comment_on_check_issue(issue, comment.page.render(_ISSUE_ROOM))
            unposted_hashes -= comment.hashes
    finally:
        # Save the progress even if GitHub refused a comment. The next check posts the rest.
        body = _render_body(page, announced_hashes=open_hashes - unposted_hashes)
        if body != issue.body:
            project.edit_check_issue(issue, body)


def _hashes_of_open_problems(report: JobReport, announced_hashes: set[str]) -> set[str]:
    """Return a hash for each problem that may still exist after a run of `keyctl check`.

    An incomplete check may have missed problems, so those that were announced earlier count too.
    """
    if _is_check_complete(report):
        return _hashes_of_problems(report)
    return _hashes_of_problems(report) | announced_hashes


def _is_check_complete(report: JobReport) -> bool:
    """Return whether `keyctl check` ran to its end, and left no problem out of its report.

    While another keyctl run is at work, the check leaves out (defers) any problem that the other
    run may be causing.
    """
    return report.check_report is not None and report.check_report.deferred == 0


def _report_with_mentions(report: JobReport) -> Page:
    """Return a report's Markdown, in which owners are mentioned if they are users or teams."""
    if report.check_report is None:
        return report.page
    return markdown.check(report.check_report, sandbox=False, mention_owners=True)


def _comments_to_post(report: JobReport, announced_hashes: set[str]) -> list[_Comment]:
    """Return the comments that tell a GitHub issue's readers of new problems from `keyctl check`.

    `announced_hashes` identifies the problems that the readers know of already. Each new problem
    gets its own comment, unless there are very many.
    """
    if report.check_report is None:
        # The job failed before the check gave a result. Say so, but only once.
        if _JOB_FAILED_HASH in announced_hashes:
            return []
        return [_Comment(report.page, {_JOB_FAILED_HASH})]

    new_findings = [
        finding
        for finding in report.check_report.failing_findings
        if not _is_announced(finding, announced_hashes)
    ]
    if len(new_findings) > _MAX_SEPARATE_COMMENTS:
        return [_comment_about(new_findings)]
    return [_comment_about([finding]) for finding in new_findings]


def _comment_about(findings: list[Finding]) -> _Comment:
    return _Comment(markdown.new_findings(findings), _hashes_of_findings(findings))


def _is_announced(finding: Finding, announced_hashes: set[str]) -> bool:
    """Return whether the issue has reported a finding before, in this release or an earlier one."""
    if _hash_of_listed_finding(finding.code, finding.subject) in announced_hashes:
        return True
    return _hashes_of_findings([finding]) <= announced_hashes


def _hashes_of_problems(report: JobReport) -> set[str]:
    """Return a hash for each problem that makes the check job fail."""
    if report.check_report is None:
        return {_JOB_FAILED_HASH}
    return _hashes_of_findings(report.check_report.failing_findings)


def _hashes_of_findings(findings: list[Finding]) -> set[str]:
    return {short_hash(identity) for finding in findings for identity in finding.identities}


def _hash_of_listed_finding(code: str, subject: str) -> str:
    """Return the hash for a finding of which only the line in an issue's body is known."""
    return short_hash(f"listed {code} {subject}")


def _read_announced_hashes(body: str) -> set[str]:
    """Return a hash for each problem that a GitHub issue has already told its readers about.

    keyctl keeps these hashes in a hidden line at the top of the issue's body.
    """
    hashes_line = _HASHES_LINE.match(body)
    if hashes_line:
        return set(hashes_line["hashes"].split())
    # An earlier release of keyctl wrote no such line, so hash the problems that the body lists.
    return {_hash_of_listed_finding(code, subject) for code, subject in _FINDING_LINE.findall(body)}


def _render_body(page: Page, announced_hashes: Collection[str]) -> str:
    """Return the text of a GitHub issue: a hidden line, then as much of `page` as fits.

    The hidden line stores a hash of each problem that the issue has announced, so that a later
    check does not announce the same problem again.
    """
    hashes = " ".join(sorted(announced_hashes)[:_MAX_REMEMBERED_HASHES])
    hidden_line = f"<!-- keyctl findings: {hashes} -->\n"
    room_left = _ISSUE_ROOM._replace(max_bytes=_ISSUE_ROOM.max_bytes - len(hidden_line))
    return hidden_line + page.render(room_left)
