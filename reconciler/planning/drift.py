"""Finds a key's drift, which is how the live key differs from what keyctl last applied.

Plans, held rotations, `drift` and `check` all take the values, risks and wording from here.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from reconciler.model.changes import FieldChange, Risk, Update, settings_diff
from reconciler.model.field_values import describe_field_change
from reconciler.model.keys import SETTING_NAMES, LiveOrganization, Settings
from reconciler.model.record import KeyRecord
from reconciler.planning import cut_offs
from reconciler.planning.checks import risks

_DISABLING = FieldChange("enabled", "disabled")


class KeyDrift(NamedTuple):
    """Some drifted fields of one key, and the risks that their live values bring."""

    fields: dict[str, FieldChange]  # `before` is the applied value, and `after` the live one.
    risks: tuple[Risk, ...]

    def describe(self) -> str:
        """Describe the changed fields and then their risks, as text to put after a colon."""
        values = "; ".join(describe_field_change(*field) for field in self.fields.items())
        sentences = [f"{values}."]
        for risk in self.risks:
            sentences.append(describe_risk(risk))
        return " ".join(sentences)


def drifted_fields(applied: KeyRecord, live_record: KeyRecord) -> dict[str, FieldChange]:
    """Return the applied and the live value of each field in which a key has drifted."""
    fields = settings_diff(applied.settings, live_record.settings)
    if applied.bindings and live_record.bindings and applied.bindings != live_record.bindings:
        fields["queryEndpoints"] = FieldChange(
            applied.bindings.for_display(), live_record.bindings.for_display()
        )
    return fields


def find_drift(applied: KeyRecord, live_record: KeyRecord, live: LiveOrganization) -> KeyDrift:
    """Return a key's drift, with the risks that a plan would show for making the same edit."""
    as_if_planned = Update(
        handle="",  # No risk depends on the handle.
        before=applied,
        after=live_record,
        undoes_cut_off=cut_offs.cut_off_undone_by(applied, live_record.settings, live.now),
    )
    drift_risks = tuple(risks.find_risks_of_drift(as_if_planned, live))
    return KeyDrift(drifted_fields(applied, live_record), drift_risks)


def find_drift_in_fields(
    field_names: Collection[str],
    *,
    applied: KeyRecord,
    live_record: KeyRecord,
    live: LiveOrganization,
) -> KeyDrift:
    """Report how the named fields of a key were changed outside keyctl, and the risks of that.

    `applied` is the key as keyctl last set it, and `live_record` is the key as it is now.
    """
    # Copy only the named fields from the live key, so that other changes add no risks.
    partly_drifted = applied
    # Pair each manifest name, such as `expireAt`, with its attribute, such as `expire_at`.
    for name, attribute in zip(SETTING_NAMES, Settings._fields, strict=True):
        if name in field_names:
            live_value = getattr(live_record.settings, attribute)
            settings = partly_drifted.settings._replace(**{attribute: live_value})
            partly_drifted = partly_drifted._replace(settings=settings)

    # This field is stored outside `settings`, as `bindings`.
    if "queryEndpoints" in field_names:
        partly_drifted = partly_drifted._replace(bindings=live_record.bindings)
    return find_drift(applied, partly_drifted, live)


def describe_risk(risk: Risk) -> str:
    """Give a risk of some drift as a sentence, for a message that has no line for each risk."""
    sentence = f"The drift has the risk {risk.describe()}"
    return sentence if sentence.endswith("?") else f"{sentence}."


def was_disabled(fields: Mapping[str, FieldChange]) -> bool:
    """Return whether these drifted fields show that someone has disabled the key."""
    return fields.get("state") == _DISABLING


def describe_cause(fields: Mapping[str, FieldChange]) -> str:
    """Say what happened to a key whose `fields` differ from what keyctl last applied.

    The phrase follows the key's name in a sentence.
    """
    if not was_disabled(fields):
        return "was changed outside keyctl"
    # Do not say that the key was disabled "outside keyctl": `keyctl revoke` may have done it, and
    # that command leaves no record.
    nothing_else_changed = len(fields) == 1
    if nothing_else_changed:
        return "was disabled"
    return "was disabled, and its other settings were changed outside keyctl"
