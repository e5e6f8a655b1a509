"""What GitHub Actions or GitLab CI says about the repository that a job runs in."""

import json
import os
from pathlib import Path
from typing import NamedTuple

from reconciler.system.git_address import GitAddress, parse_address


class JobRepository(NamedTuple):
    """The repository that a CI job runs in."""

    address: GitAddress
    id: str | None  # The host's number for the repository, which survives a rename or a transfer.
    is_known_fork: bool  # Only GitHub tells a job this.


def find_job_repository(remote_addresses: list[GitAddress], root: Path) -> JobRepository | None:
    """Return the repository that this CI job runs in, if the clone at `root` was made from it.

    `remote_addresses` are the URLs of the clone's remote. Return None outside CI, and if the job
    has cloned some other repository.
    """
    repository = _github_repository() or _gitlab_repository()
    if repository is None:
        return None
    if repository.address.is_among(remote_addresses):
        return repository

    # A GitLab runner may clone through another host name than the project's. So if this clone is
    # the runner's own checkout, ignore the host and compare only the URLs' paths.
    gitlab_checkout = os.environ.get("CI_PROJECT_DIR")
    if not gitlab_checkout or Path(gitlab_checkout).resolve() != root.resolve():
        return None
    if any(repository.address.has_same_path(address) for address in remote_addresses):
        return repository
    return None


def _github_repository() -> JobRepository | None:
    """Return the repository that this GitHub Actions job runs in, or None outside such a job."""
    server_url = os.environ.get("GITHUB_SERVER_URL") or "https://github.com"
    address = parse_address(f"{server_url}/{os.environ.get('GITHUB_REPOSITORY', '')}")
    if address is None:
        return None
    return JobRepository(
        address, id=_number_in("GITHUB_REPOSITORY_ID"), is_known_fork=_is_github_fork()
    )


def _gitlab_repository() -> JobRepository | None:
    address = parse_address(os.environ.get("CI_PROJECT_URL", ""))
    if address is None:
        return None
    return JobRepository(address, _number_in("CI_PROJECT_ID"), is_known_fork=False)


def _number_in(variable: str) -> str | None:
    """Return the value of an environment variable, or None unless it consists of digits."""
    value = os.environ.get(variable, "")
    return value if value.isdecimal() else None


def _is_github_fork() -> bool:
    """Return whether the event that started this workflow says that its repository is a fork."""
    try:
        event = json.loads(Path(os.environ["GITHUB_EVENT_PATH"]).read_bytes())
        return event["repository"]["fork"] is True
    except (KeyError, OSError, TypeError, ValueError):
        return False
