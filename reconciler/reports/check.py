"""The result of `keyctl check`."""

from typing import NamedTuple

from reconciler.core.text import pluralize, quote


class Finding(NamedTuple):
    code: str
    handle: str | None
    id: str | None
    owner: str | None
    message: str
    remedy: str
    failing: bool = True

    @property
    def subject(self) -> str:
        return self.handle or (f"key {self.id}" if self.id else "the state")

    @property
    def headline(self) -> str:
        owner = f" (owner: {quote(self.owner)})" if self.owner else ""
        return f"{self.subject}{owner}: {self.code}: {self.message}"


class CheckReport(NamedTuple):
    organization_id: str | None
    findings: list[Finding]
    deferred: int  # The findings that a run which is under way may explain.

    @property
    def needs_action(self) -> bool:
        return any(finding.failing for finding in self.findings)

    def summary(self) -> str:
        later = (
            f"A run is under way, so {pluralize(self.deferred, 'finding')} must wait for its end."
        )
        if not self.needs_action:
            return later if self.deferred else "The manifest is in force."
        failing = pluralize(sum(finding.failing for finding in self.findings), "finding")
        return f"Action needed: {failing}." + (f" {later}" if self.deferred else "")
