"""Works out the issuer and the subjects of the OIDC tokens that a generated pipeline's jobs get.

These depend only on the CI host. Each secret store's `ci_access` shows how to trust them.
"""

from typing import NamedTuple

from reconciler.scaffold.addresses import RepositoryAddress, parse_address
from reconciler.scaffold.layout import Layout

# These stand in if the repository has no origin, or one whose address says nothing of its name.
_UNKNOWN_GITHUB_REPOSITORY = RepositoryAddress("github.com", "OWNER/REPOSITORY")
_UNKNOWN_GITLAB_PROJECT = RepositoryAddress("GITLAB_HOST", "GROUP/PROJECT")


class JobIdentities(NamedTuple):
    """How a CI host identifies a pipeline's jobs to a secret store."""

    is_on_github: bool
    issuer: str  # A URL.
    write_subject: str  # Of the jobs that change keys.
    read_subjects: list[str]  # Of the plan and check jobs. A `*` stands for any text.
    caveats: list[str]  # Steps for the user, about the cases in which the subjects differ.


def github_identities(layout: Layout) -> JobIdentities:
    """Describe the OIDC tokens of keyctl's GitHub jobs, so that a secret store can trust them.

    A token's "subject" says which job it is for. It names the job's environment if there is one,
    and otherwise the pull request event or the branch. Only jobs that change keys use an
    environment.
    """
    origin = parse_address(layout.origin_url) or _UNKNOWN_GITHUB_REPOSITORY
    prefix = f"repo:{origin.path}"
    branch_subject = f"{prefix}:ref:refs/heads/{layout.branch}"
    merge_queue_subject = f"{prefix}:ref:refs/heads/gh-readonly-queue/{layout.branch}/*"
    caveats = _github_caveats(origin, branch_subject)

    return JobIdentities(
        is_on_github=True,
        issuer=_github_issuer(origin),
        write_subject=f"{prefix}:environment:{layout.environment}",
        read_subjects=[f"{prefix}:pull_request", merge_queue_subject, branch_subject],
        caveats=caveats,
    )


def _github_caveats(origin: RepositoryAddress, branch_subject: str) -> list[str]:
    """Tell the user when the subjects of GitHub's OIDC tokens differ from the usual ones."""
    caveats = []
    if not origin.is_on_enterprise_server:
        caveats.append(_how_to_find_subject_with_ids(origin))
    caveats.append(
        "If your GitHub plan has no environments, nothing limits the environment's subject to your "
        "branch. Delete `environment` from the apply, rotate and revoke workflows, and trust this "
        f"subject for those jobs instead:\n{branch_subject}"
    )
    return caveats


def _github_issuer(origin: RepositoryAddress) -> str:
    """Return the URL of the service that issues OIDC tokens to a repository's GitHub workflows."""
    if origin.is_on_enterprise_server:
        return f"{origin.server_url}/_services/token"
    if origin.is_on_enterprise_host:  # A host under ghe.com.
        return f"https://token.actions.{origin.host}"
    return "https://token.actions.githubusercontent.com"


def _how_to_find_subject_with_ids(origin: RepositoryAddress) -> str:
    """Tell the user how to ask GitHub whether the repository's OIDC subjects have numeric IDs.

    `keyctl init` has no GitHub token, so it cannot ask by itself.
    """
    command = "gh api"
    if origin.is_on_enterprise_host:
        command += f" --hostname {origin.host}"
    return (
        "In a repository made after 2026-07-15, and in some older ones, each subject begins with "
        "repo:OWNER@ID/REPOSITORY@ID. This command prints how yours begin. Use its output in place "
        f"of repo:{origin.path}, in every subject here:\n"
        f"{command} repos/{origin.path}/actions/oidc/customization/sub --jq .sub_claim_prefix"
    )


def gitlab_identities(layout: Layout) -> JobIdentities:
    """Describe the OIDC tokens of keyctl's GitLab jobs, so that a secret store can trust them.

    A token's "subject" names the job's project and branch. Jobs that change keys run on
    `layout.branch`, but a read-only job can run on the branch of any merge request.
    """
    origin = parse_address(layout.origin_url) or _UNKNOWN_GITLAB_PROJECT
    prefix = f"project_path:{origin.path}:ref_type:branch:ref"
    caveat = (
        f"Protect the branch {layout.branch}. GitLab's subjects name no environment, so every job "
        "on that branch has the subject of the jobs that change keys."
    )
    return JobIdentities(
        is_on_github=False,
        issuer=_gitlab_issuer(origin),
        write_subject=f"{prefix}:{layout.branch}",
        read_subjects=[f"{prefix}:*"],
        caveats=[caveat],
    )


def _gitlab_issuer(origin: RepositoryAddress) -> str:
    """Return the URL of a project's GitLab server, which issues the OIDC tokens of its jobs."""
    if origin.has_ssh_alias_as_host:
        # An SSH alias hides the real host, so give a placeholder for the user to fill in.
        return _UNKNOWN_GITLAB_PROJECT.server_url
    if origin.host.endswith(".gitlab.com"):  # A host for SSH only, such as altssh.gitlab.com.
        return "https://gitlab.com"
    return origin.server_url
