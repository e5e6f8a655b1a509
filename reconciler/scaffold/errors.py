"""The failure that `keyctl init` can survive by writing a manifest alone."""

from reconciler.core.errors import KeyctlError


class PipelineUnavailable(KeyctlError):
    """Something that a pipeline needs is missing, such as a Git repository."""
