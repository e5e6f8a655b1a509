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

    @property
    def slug(self) -> str:
        return slug(self.manifest)

    @property
    def on_s3(self) -> bool:
        return (self.backend or "").startswith("s3://")

    def named(self, *parts: str) -> str:
        return "-".join(filter(None, ("keyctl", self.slug, *parts)))

    def variable(self, prefix: str, name: str) -> str:
        return "_".join(filter(None, (prefix, self.slug, name))).upper().replace("-", "_")

    @property
    def environment(self) -> str:
        return f"clickhouse-{self.slug or 'keys'}"
