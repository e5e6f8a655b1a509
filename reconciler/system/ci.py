"""What CI systems have in common."""

import os

_SKIP_MARKER = "[skip ci]"
# CircleCI looks for the marker only in the first 250 characters of a commit's message.
_LONGEST_MARKED_SUBJECT = 200

# The CI hosts that may not set `CI` set one of these variables.
_OTHER_SIGNS_OF_CI = (
    "TF_BUILD",  # Azure Pipelines
    "JENKINS_URL",
    "TEAMCITY_VERSION",
    "CODEBUILD_BUILD_ID",
    "GO_PIPELINE_NAME",
    "bamboo_buildKey",
)


def is_in_ci() -> bool:
    """Return whether this is any CI job, whether `init` generated it or someone wrote it."""
    return os.environ.get("CI", "").strip().lower() not in ("", "0", "false")


def has_sign_of_ci() -> bool:
    """Return whether this looks like a CI job, also on a host that does not set `CI`."""
    return is_in_ci() or any(os.environ.get(name) for name in _OTHER_SIGNS_OF_CI)


def marked_to_skip_ci(message: str) -> str:
    """Add to a commit's message the marker that tells CI systems not to build the commit.

    The marker ends the subject line, because some systems read no further. A subject that is too
    long for that is shortened, and repeated in full below.

    Do not mark a commit to the main branch. It may hold a new encrypted secret, so it must be able
    to start a deploy.
    """
    subject, _, body = message.partition("\n")
    if len(subject) <= _LONGEST_MARKED_SUBJECT:
        return f"{subject} {_SKIP_MARKER}\n{body}"
    return f"{subject[:_LONGEST_MARKED_SUBJECT]}... {_SKIP_MARKER}\n\n{message}"
