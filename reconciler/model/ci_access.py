"""What a CI job needs in order to reach one kind of destination.

Each kind declares this in its `ci_access`. The generated pipelines, the jobs' sign-in and the steps
that `keyctl init` prints are all derived from those declarations.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.model.pipeline_names import PipelineNames

# Returns the job's OIDC token for one store. On GitHub, each call fetches a fresh token.
GetIdToken = Callable[[], Secret]


class JobVariable(NamedTuple):
    """An environment variable of a CI job.

    On GitLab, the user sets a CI/CD variable of this name. On GitHub, the workflow fills it from
    one of the repository's variables or secrets.
    """

    name: str
    is_secret: bool = False
    # The name of the variable or secret on GitHub, if it differs from `name`.
    github_name: str | None = None
    # The name on GitHub for the jobs that only read the state, if they take another value.
    github_name_for_reading: str | None = None
    # Whether each manifest has its own name on GitHub, such as KEYCTL_PROD_AWS_ROLE for prod.yaml.
    is_per_manifest: bool = False

    def read(self) -> str:
        """Return the variable's value in this job, or an empty string if it is not set."""
        return os.environ.get(self.name, "").strip()

    def require(self) -> str:
        """Return the variable's value in this job, or raise a KeyctlError if it is not set."""
        value = self.read()
        if not value:
            raise KeyctlError(f"the variable {self.name} must be set too.")
        return value

    def name_on_github(self, names: PipelineNames, *, for_reading: bool = False) -> str:
        """Return the name of the GitHub variable or secret that fills this environment variable.

        `for_reading` says that the job is read-only, and so may get another value, such as a role
        with fewer rights.
        """
        github_name = self.github_name or self.name
        if for_reading and self.github_name_for_reading:
            github_name = self.github_name_for_reading
        if not self.is_per_manifest:
            return github_name

        # Insert the manifest's name: for prod.yaml, KEYCTL_AWS_ROLE becomes KEYCTL_PROD_AWS_ROLE.
        first_word, _, other_words = github_name.partition("_")
        return names.variable(first_word, other_words)


class PipelineFacts(NamedTuple):
    """What a store's set-up steps need to know about the pipeline that `keyctl init` writes."""

    names: PipelineNames
    is_on_github: bool
    issuer: str  # The URL of the service that issues the jobs' OIDC tokens.
    write_subject: str  # The OIDC subject of the jobs that change keys.
    # The subjects of the plan and check jobs, in which `*` stands for any text. The list is empty
    # unless this store keeps the state, since those jobs do not otherwise sign in to it.
    read_subjects: list[str]

    def name_to_set(self, variable: JobVariable, *, for_reading: bool = False) -> str:
        """Return the name under which the user sets a job's variable on this CI host."""
        if self.is_on_github:
            return variable.name_on_github(self.names, for_reading=for_reading)
        return variable.name


# Lists steps for `keyctl init` to print. A step's first line is prose. Any further line is printed
# as it is, for the user to copy.
ListSteps = Callable[[PipelineFacts], list[str]]


class OidcSignIn(NamedTuple):
    """How a CI job trades its OIDC token for access to a store, so that CI stores no credential."""

    enabled_by: JobVariable  # The job signs in only if this variable is set.
    audience: str  # No other store may have the same, or it could use this store's tokens.
    gitlab_token_variable: str  # The entry in `id_tokens` that holds the token for this audience.
    # Signs in, and raises if the store refuses the job. Deliveries get its result from `SignIns`.
    sign_in: Callable[[GetIdToken], object]
    trust_steps: ListSteps  # How to make the store trust the jobs' tokens.


class CiAccess(NamedTuple):
    """All that a CI job needs in order to reach one kind of destination, apart from its extra."""

    variables: tuple[JobVariable, ...] = ()
    variable_steps: ListSteps = lambda pipeline: []  # How to set the variables.
    oidc: OidcSignIn | None = None
    # The program that the kind's extra provides. A runner that has it on PATH needs no extra.
    program: str | None = None
    # The name of a file that configures deliveries, from the manifest's folder or any above it.
    rules_file_name: str | None = None


@dataclass(frozen=True)
class SignIns:
    """The outcomes of a CI job's OIDC sign-ins. A run outside a pipeline has none."""

    credentials: Mapping[OidcSignIn, object] = field(default_factory=dict, repr=False)
    failures: Mapping[OidcSignIn, str] = field(default_factory=dict)  # A message for each.

    def require_no_failure(self, access: CiAccess | None) -> None:
        """Raise a KeyctlError if this job tried to sign in to a store, and failed.

        The store's library would otherwise fall back on the runner's own credentials, which could
        deliver a secret to another account.
        """
        if access and access.oidc and access.oidc in self.failures:
            raise KeyctlError(self.failures[access.oidc])

    def credential_for(self, access: CiAccess | None) -> Any:
        """Return the credential that this CI job got by signing in to a secret store with OIDC.

        `access` describes the store. Return None if the job did not sign in to that store, and
        raise a KeyctlError if it tried and failed.
        """
        self.require_no_failure(access)
        if access is None or access.oidc is None:
            return None
        return self.credentials.get(access.oidc)
