"""Collects the steps that let a pipeline's jobs reach the stores of their secrets and state.

The first line of a step is prose. Any further line is printed as it is, for the user to copy.
"""

from reconciler.model.ci_access import CiAccess, PipelineFacts
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.oidc_subjects import JobIdentities


def add_to_prose(step: str, sentences: str) -> str:
    """Add sentences to a step's first line, and leave the lines that the user copies unchanged."""
    prose, line_break, lines_to_copy = step.partition("\n")
    return f"{prose} {sentences}{line_break}{lines_to_copy}"


def variable_instructions(layout: Layout, jobs: JobIdentities) -> list[str]:
    """Return instructions that tell the user which CI variables to set for each store.

    A store is an outside service that keeps the keys' secrets or keyctl's state.
    """
    steps = []
    for store_access in layout.accesses_in_use:
        steps += store_access.variable_steps(_facts_for_store(store_access, layout, jobs))
    return steps


def trust_instructions(layout: Layout, jobs: JobIdentities) -> list[str]:
    """Return instructions that tell the user how to let CI jobs sign in to stores with OIDC.

    A store is an outside service that keeps the keys' secrets or keyctl's state.
    """
    store_steps = []
    for store_access in layout.accesses_in_use:
        if store_access.oidc:  # Not every store accepts OIDC tokens.
            facts = _facts_for_store(store_access, layout, jobs)
            store_steps += store_access.oidc.trust_steps(facts)
    if not store_steps:
        return []
    return [_describe_subjects(layout, jobs), *jobs.caveats, *store_steps]


def _facts_for_store(store: CiAccess, layout: Layout, jobs: JobIdentities) -> PipelineFacts:
    """Collect the facts needed to explain how to let CI jobs log in to a secret store.

    A job logs in with an OIDC token, whose subject names the job. The user must set the store up to
    accept the subject of each job that needs access.
    """
    # The read-only jobs need access only to the store that has keyctl's state file.
    read_subjects = []
    if layout.keeps_state_in(store):
        read_subjects = jobs.read_subjects
    return PipelineFacts(
        names=layout.names,
        is_on_github=jobs.is_on_github,
        issuer=jobs.issuer,
        write_subject=jobs.write_subject,
        read_subjects=read_subjects,
    )


def _describe_subjects(layout: Layout, jobs: JobIdentities) -> str:
    """Tell the user which CI job identities (OIDC subjects) to trust in a secret store."""
    lines = [
        f"The jobs sign in with OIDC tokens from the issuer {jobs.issuer}. A store's role must "
        "trust exactly the subjects of the jobs that use it. If a sign-in fails, the job's log "
        "shows the subject that its token had.",
        "The jobs that change keys:",
        f"  {jobs.write_subject}",
    ]
    # The read-only jobs need to sign in only if they must fetch keyctl's state from S3.
    if layout.state_is_on_s3:
        lines.append("The plan and check jobs, which read the state:")
        lines += [f"  {subject}" for subject in jobs.read_subjects]
    return "\n".join(lines)
