"""The names of the workflows, jobs and variables that `keyctl init` generates for a manifest.

A repository can have several manifests. Each name contains a short form of the manifest's path,
its slug, so that the names of two manifests do not collide.
"""

import re
from pathlib import PurePosixPath
from typing import NamedTuple


class PipelineNames(NamedTuple):
    """The names in one manifest's generated pipeline."""

    manifest_path: str  # Relative to the repository's root.

    @property
    def slug(self) -> str:
        """Return a short name that distinguishes this manifest from others in the same repository.

        The name comes from the manifest's path, without the default file name `keys.yaml`. So both
        prod.yaml and prod/keys.yaml give `prod`, and a top-level keys.yaml gives an empty string.
        """
        path = PurePosixPath(self.manifest_path).with_suffix("")
        if path.name == "keys":
            path = path.parent
        words = re.findall("[a-z0-9]+", path.as_posix().lower())
        return "-".join(words)

    @property
    def prefix(self) -> str:
        """Return the start of the names of the pipeline's files and jobs."""
        if not self.slug:
            return "keyctl"
        return f"keyctl-{self.slug}"

    @property
    def environment(self) -> str:
        """Return the name of the CI environment that holds the admin key."""
        return f"clickhouse-{self.slug or 'keys'}"

    def job(self, command: str) -> str:
        """Return the name of the workflow or job that runs a command, such as keyctl-prod-apply."""
        return f"{self.prefix}-{command}"

    def variable(self, prefix: str, suffix: str) -> str:
        """Return the name of a CI variable for this manifest, such as KEYCTL_PROD_REVOKE."""
        if not self.slug:
            return f"{prefix}_{suffix}"
        slug = self.slug.upper().replace("-", "_")
        return f"{prefix}_{slug}_{suffix}"
