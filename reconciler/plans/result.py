"""How an apply ended."""

from typing import NamedTuple

from reconciler.plans.plan import Hold, Plan


class Outcome(NamedTuple):
    """How one change, or one recovery, ended."""

    handle: str
    action: str  # An `Action`, or "recover".
    status: str  # "done", "failed" or "skipped".
    key_id: str | None = None
    detail: str = ""

    @classmethod
    def from_hold(cls, hold: Hold) -> "Outcome":
        """Report work that was held back from the plan as skipped, with the reason."""
        return cls(hold.handle, hold.action, status="skipped", detail=f"held: {hold.message}")


class Result(NamedTuple):
    """The plan that was applied, and the outcome of each part of it."""

    plan: Plan
    outcomes: tuple[Outcome, ...]
    interrupted: bool = False
    error: str | None = None  # Why the whole run stopped, if it did.
    files: tuple[str, ...] = ()  # The encrypted files that the run wrote, or renamed from or to.
    state_file: str | None = None  # The state's file, if the run wrote it and it belongs in Git.
    # The handles whose new secret went to the secrets folder, where `keyctl output` can read it.
    handles_to_output: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the run reached its end, with every change done."""
        if self.interrupted or self.error is not None:
            return False
        return all(outcome.status == "done" for outcome in self.outcomes)

    @property
    def problems(self) -> list[str]:
        """A message for each change that failed, and for all work that was held back."""
        failed = [outcome for outcome in self.outcomes if outcome.status == "failed"]
        held = [Outcome.from_hold(hold) for hold in self.plan.holds]
        return [f"{outcome.handle}: {outcome.detail}" for outcome in failed + held]
