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

    @property
    def state_access(self) -> CiAccess | None:
        """Return what a job needs in order to reach the state, or None if it needs nothing."""
        if self.state_is_on_s3:
            return s3_access.CI_ACCESS
        return None

    @property
    def accesses_in_use(self) -> list[CiAccess]:
        """List what the jobs need in order to reach this manifest's state and destinations."""
        return accesses_in_use(self.backend, self.destination_kinds)

    @property
    def source_action(self) -> str | None:
        """Return `OWNER/REPOSITORY@REF`, which a GitHub workflow puts in `uses:` to run keyctl.

        Return None if `uses:` cannot reach keyctl's repository. It reaches github.com, and the
        company's own GitHub host if the user's repository is there too. keyctl prefers `uses:`
        because it needs no token, even on an Enterprise Server in private mode.
        """
        if self.source.is_on_github:
            return self.source.action

        source = parse_address(self.source.url)
        origin = parse_address(self.origin_url)
        if source is None or origin is None:
            return None
        is_on_same_host = origin.is_on_enterprise_host and source.host == origin.host
        is_owner_and_name = source.path.count("/") == 1
        if is_on_same_host and is_owner_and_name:
            return f"{source.path}@{self.source.ref}"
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
