"""Lists the stores that a pipeline's jobs reach, whether for secrets or for the state."""

from collections.abc import Collection

from reconciler import destinations
from reconciler.model.ci_access import CiAccess
from reconciler.state import s3_access


def accesses_in_use(backend: str | None, destination_kinds: Collection[str]) -> list[CiAccess]:
    """List the CI variables and sign-ins that a job needs, as one `CiAccess` for each store.

    `backend` is where keyctl keeps its state. `destination_kinds` are the kinds of secret store
    to which it writes secrets.
    """
    accesses = destinations.ci_accesses(destination_kinds)
    if s3_access.is_on_s3(backend):
        accesses.insert(0, s3_access.CI_ACCESS)
    return list(dict.fromkeys(accesses))  # One cloud may hold both the state and secrets.


def all_accesses() -> list[CiAccess]:
    """List what a CI job needs in order to reach every backend and every kind of destination."""
    accesses = [s3_access.CI_ACCESS, *destinations.ci_accesses(destinations.all_kinds())]
    return list(dict.fromkeys(accesses))
