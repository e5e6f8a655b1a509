"""The report of `keyctl check`. The rules that give its findings are in check_rules.py."""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple

from reconciler.core.text import one_line_json, pluralize, quote
from reconciler.model.changes import FieldChange, Risk
from reconciler.reports.codes import Code


class Finding(NamedTuple):
    """One way in which the organization is not as the manifest says, and what to do about it."""

    code: Code
    message: str
    remedy: str
    handle: str | None = None
    id: str | None = None  # Of the key.
    owner: str | None = None
    failing: bool = True  # False for a mere warning.
    # For drift: each edited field, with its recorded value and its live value.
    drifted_fields: Mapping[str, FieldChange] = MappingProxyType({})
    distinction: str = ""  # Tells apart the problems of one key that share a code.
    risks: tuple[Risk, ...] = ()  # Of the drift, or of an unmanaged key.

    @property
    def subject(self) -> str:
        """Name what the finding is about: a handle, an unmanaged key or the state as a whole."""
        if self.handle:
            return self.handle
        if self.id:
            return f"key {self.id}"
        return "the state"

    @property
    def headline(self) -> str:
        owner = f" (owner: {quote(self.owner)})" if self.owner else ""
        return f"{self.subject}{owner}: {self.code}: {self.message}"

    @property
    def identities(self) -> list[str]:
        """A label for each problem in this finding, by which a later check knows it is not new.

        A label normally omits the message, whose ages and dates change between checks.
        """
        if self.code is Code.NOT_APPLIED:
            # This message has no dates. Omit the key's ID, since the problem outlasts a rotation.
            return [f"{self.code} {self.subject} {self.message}"]

        identity = f"{self.code} {self.subject} {self.id} {self.distinction}".rstrip()
        if not self.drifted_fields:
            return [identity]
        # Each field that was changed outside keyctl gets its own label, so a later edit is noticed.
        return [
            f"{identity} {name} {one_line_json(change.after)}"
            for name, change in self.drifted_fields.items()
        ]


class OtherRun(Enum):
    """What another run of keyctl is doing while the check looks at the keys."""

    NONE = auto()
    AT_WORK = auto()  # Its half-done work may explain some findings.
    IDLE = auto()  # It holds the state's lock, but shows no recent sign of work.


class CheckReport(NamedTuple):
    """The result of `keyctl check`."""

    organization_id: str | None
    findings: list[Finding]
    deferred: int  # How many failing findings are left out, since a run under way may explain them.
    other_run: OtherRun = OtherRun.NONE

    @property
    def failing_findings(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.failing]

    @property
    def warnings(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.failing]

    @property
    def needs_action(self) -> bool:
        return bool(self.failing_findings)

    def summary(self) -> str:
        """Return the closing sentences of `keyctl check`, which say whether action is needed."""
        sentences = []
        if self.failing_findings:
            sentences.append(f"Action needed: {pluralize(len(self.failing_findings), 'finding')}.")
        elif not self.deferred:  # No finding was left out of the report either.
            sentences.append("The manifest is in force.")

        if self.warnings:
            warnings = pluralize(len(self.warnings), "warning")
            sentences.append(f"keyctl also has {warnings}. A warning does not fail the check.")
        if self.deferred:
            deferred = pluralize(self.deferred, "finding")
            sentences.append(
                f"A run is under way, so this report leaves out {deferred} that the run's "
                "unfinished work may explain."
            )
        if self.failing_findings and self.other_run is OtherRun.IDLE:
            sentences.append(
                "Another run still holds the state's lock. If it is an apply that waits for an "
                "answer, answer it or cancel it."
            )
        return " ".join(sentences)


def build_check_report(
    organization_id: str | None, findings: Iterable[Finding], *, other_run: OtherRun
) -> CheckReport:
    """Build the report of `keyctl check`, with its findings sorted by key.

    While another keyctl run is changing keys, its half-done work can look like a problem. Findings
    of that kind are left out, to avoid a false alarm. The report counts those that would have
    failed the check, so that it does not claim that all is well. Mere warnings need no count.
    """
    run_is_under_way = other_run is OtherRun.AT_WORK
    reported = []
    deferred_count = 0
    for finding in findings:
        is_deferred = run_is_under_way and finding.code.may_be_explained_by_a_run
        if not is_deferred:
            reported.append(finding)
        elif finding.failing:
            deferred_count += 1

    reported.sort(key=lambda finding: finding.subject)
    return CheckReport(organization_id, reported, deferred_count, other_run)
