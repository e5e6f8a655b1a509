"""A run, as a commit message for an auditor. It has handles, IDs and field names, no values."""

from collections.abc import Mapping, Sequence

from reconciler.core.text import sanitize, short_list
from reconciler.model.changes import OldKeyChange
from reconciler.plans.plan import Plan
from reconciler.plans.result import Outcome


def message(plan: Plan, outcomes: Sequence[Outcome], trailers: Mapping[str, str]) -> str:
    """Without `outcomes`, it says what the run is about to do."""
    lines, steps = [], []
    for change in plan.changes:
        old = "the old key of " if isinstance(change, OldKeyChange) else ""
        steps.append(f"{change.action} {old}{change.handle}")
        key = f" (key {change.before.id})" if change.before else ""
        edited = f": {', '.join(change.fields)}" if change.before and change.after else ""
        why = change.reason_text or "the manifest says so"
        lines.append(f"- {steps[-1]}{key}, because {why}{edited.rstrip(': ')}")
    lines += (f"- recover the interrupted create of {r.create.handle}" for r in plan.recoveries)
    results = [
        f"- {each.status}: {each.action} {each.handle}"
        + (f" (key {each.key_id})" if each.key_id else "")
        for each in outcomes
    ]
    is_whole = all(each.status == "done" for each in outcomes)
    subject = short_list(list(dict.fromkeys(steps))) or "record what the live keys show"
    subject = f"{len(steps)} changes" if len(subject) > 60 else subject
    parts = [
        [f"keyctl: {subject}{'' if is_whole else ' (incomplete)'}"],
        lines,
        ["Result:", *results] if results else [],
        [f"{name}: {value}" for name, value in trailers.items() if value],
    ]
    return "\n\n".join("\n".join(map(sanitize, part)) for part in parts if part) + "\n"
