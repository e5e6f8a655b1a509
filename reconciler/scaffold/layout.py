"""The facts that one manifest's pipeline is generated from."""

from typing import NamedTuple

from reconciler.model.ci_access import CiAccess
from reconciler.model.pipeline_names import PipelineNames
from reconciler.scaffold.accesses import accesses_in_use
from reconciler.scaffold.addresses import parse_address
from reconciler.scaffold.source import Source
from reconciler.state import s3_access

# "https://host/owner/name" splits at its slashes into "https:", "", "host", "owner" and "name".
_URL_PARTS_UP_TO_HOST = 3
_URL_PARTS_UP_TO_OWNER = 4


class Layout(NamedTuple):
    """Everything that the generated pipeline of one manifest depends on."""

    manifest_path: str  # Relative to the repository's root.
    branch: str  # The branch that the pipeline applies from.
    source: Source  # Where the pipeline gets keyctl from.
    backend: str | None
    origin_url: str  # The address of the user's repository, as HTTPS.
    destination_kinds: frozenset[str]

    @property
    def names(self) -> PipelineNames:
        return PipelineNames(self.manifest_path)

    @property
    def environment(self) -> str:
        """Return the name of the CI environment that holds the admin key."""
        return self.names.environment

    @property
    def state_is_on_s3(self) -> bool:
        return s3_access.is_on_s3(self.backend)

    def keeps_state_in(self, store: CiAccess) -> bool:
        """Return whether keyctl's state file is kept in this outside service."""
        return self.state_is_on_s3 and store == s3_access.CI_ACCESS

    @property
    def accesses_in_use(self) -> list[CiAccess]:
        """List what the jobs need in order to reach this manifest's state and destinations."""
        return accesses_in_use(self.backend, self.destination_kinds)

    @property
    def source_action(self) -> str | None:
        """Return `OWNER/REPOSITORY@REF`, which a GitHub workflow puts in `uses:` to run keyctl.

        Return None unless keyctl's repository is on github.com, or on the same GitHub Enterprise
        host as the user's repository. `uses:` is preferred because it needs no token, even on an
        Enterprise Server in private mode.
        """
        if self.source.is_on_github:
            return self.source.action

        keyctl_repository = parse_address(self.source.url)
        user_repository = parse_address(self.origin_url)
        if keyctl_repository is None or user_repository is None:
            return None
        is_on_same_enterprise_host = (
            user_repository.is_on_enterprise_host and keyctl_repository.host == user_repository.host
        )
        path_is_owner_and_name = keyctl_repository.path.count("/") == 1
        if is_on_same_enterprise_host and path_is_owner_and_name:
            return f"{keyctl_repository.path}@{self.source.ref}"
        return None

    @property
    def job_token_can_reach_source(self) -> bool:
        """Tell whether a CI job can use its built-in token to fetch keyctl's own source code.

        keyctl's repository (`source`) must be on the same host as the user's repository
        (`origin_url`). On GitHub, the two must also have the same owner.
        """
        # Compare the start of the two URLs: either https://host or https://host/owner.
        part_count = _URL_PARTS_UP_TO_HOST
        if self.source.is_on_github:
            part_count = _URL_PARTS_UP_TO_OWNER

        origin_parts = self.origin_url.lower().split("/")
        source_parts = self.source.url.lower().split("/")
        return origin_parts[:part_count] == source_parts[:part_count]

    def template_values(self) -> dict[str, str]:
        """Return the placeholder values that the GitHub and GitLab templates share.

        The values need no escaping, because `find_repository` and `choose_source` refuse any
        character that would.
        """
        return {
            "prefix": self.names.prefix,
            "manifest": self.manifest_path,
            "branch": self.branch,
            "environment": self.environment,
            "source_url": self.source.url,
            "source_ref": self.source.ref,
        }
