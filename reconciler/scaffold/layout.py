"""The names that one manifest's pipeline uses. A second manifest gets names of its own."""

import re
from pathlib import PurePosixPath
from typing import NamedTuple

from reconciler.scaffold.source import Source


def slug(manifest: str) -> str:
    """Empty for keys.yaml, and `prod` for prod.yaml and prod/keys.yaml."""
    path = PurePosixPath(manifest).with_suffix("")
    words = path.parent.parts if path.name == "keys" else path.parts
    return "-".join(re.findall("[a-z0-9]+", " ".join(words).lower()))


class Layout(NamedTuple):
    manifest: str  # From the repository's root.
    branch: str
    source: Source
    backend: str | None
    origin: str  # The repository's own address, as HTTPS.
    kinds: frozenset[str]  # Of the manifest's destinations.

    @property
    def slug(self) -> str:
        return slug(self.manifest)

    @property
    def on_s3(self) -> bool:
        return (self.backend or "").startswith("s3://")

    @property
    def is_near_its_source(self) -> bool:
        """Whether a job's own token can reach that: it has the same host, and on GitHub owner."""
        depth = 4 if self.source.action else 3
        return self.origin.lower().split("/")[:depth] == self.source.url.lower().split("/")[:depth]

    def store_steps(self, aws_role: str, aws_region: str, github_token: str) -> list[str]:
        """For the stores that this manifest uses, given the host's names for their variables."""
        steps = []
        if self.on_s3 or "awsSecretsManager" in self.kinds:
            steps.append(
                f"Set the variables {aws_region} and {aws_role}: the role that applies sign in to "
                "AWS with, through OIDC."
            )
        if "vault" in self.kinds:
            steps.append(
                "Set the variables VAULT_ADDR and VAULT_ROLE: a role of Vault's JWT method, for "
                "the audience keyctl. Set VAULT_NAMESPACE too, if you use one."
            )
        if "github" in self.kinds:
            steps.append(
                f"Beside the admin key, and as well protected, add {github_token}: a token that "
                "may write the destinations' secrets."
            )
        return steps

    def named(self, *parts: str) -> str:
        return "-".join(filter(None, ("keyctl", self.slug, *parts)))

    def variable(self, prefix: str, name: str) -> str:
        return "_".join(filter(None, (prefix, self.slug, name))).upper().replace("-", "_")

    @property
    def environment(self) -> str:
        return f"clickhouse-{self.slug or 'keys'}"
