"""Looks at each destination, to find out whether it still holds what keyctl delivered."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.model.credential import StoredValues
from reconciler.model.destination import (
    DeliveryContext,
    Destination,
    Unreadable,
)
from reconciler.model.hosted_secret import OutOfUse, ReadableSecret, WrongLocation
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning.new_credential import how_to_force_replacement
from reconciler.remedies.actions import RevokeKey
from reconciler.remedies.advisor import Advisor
from reconciler.reports.alarms import Alarm
from reconciler.reports.codes import Code


class HandleAlarm(NamedTuple):
    """An alarm, and the handle that it is about."""

    handle: str
    alarm: Alarm


class _Delivery(NamedTuple):
    """One destination of a handle's current key."""

    handle: str
    record: KeyRecord
    destination: Destination
    context: DeliveryContext
    advisor: Advisor

    @property
    def how_to_replace(self) -> str:
        return how_to_force_replacement(self.handle, self.record, self.advisor)

    def label_alarm(self, alarm: Alarm) -> HandleAlarm:
        """Mark an alarm as being about this handle and this destination."""
        return HandleAlarm(self.handle, alarm._replace(distinction=self.destination.label))


def check_committed_files(
    state: State, contexts: DeliveryContexts, advisor: Advisor
) -> Iterator[HandleAlarm]:
    """Yield an alarm for each encrypted secret file that is not the file which keyctl wrote.

    Each file in the checkout is compared with the hash that keyctl's state has for it.
    """
    for delivery in _finished_deliveries(state, contexts, advisor):
        recorded_hash = _recorded_file_hash(delivery)
        if not recorded_hash:
            continue

        try:
            alarm = _check_committed_file(delivery, recorded_hash)
        except KeyctlError as error:
            message = str(error).rstrip(".")
            alarm = Alarm(Code.FILE_DIFFERS, message, _how_to_restore_file(delivery))
        if alarm:
            yield delivery.label_alarm(alarm)


def _recorded_file_hash(delivery: _Delivery) -> str | None:
    """Return the hash (write marker) that keyctl noted when it wrote a secret's file, or None."""
    receipt = delivery.record.receipt  # The state's notes on where the secret was written.
    if receipt is None or receipt.imported:
        return None  # keyctl has written nothing. It does not know the secret of an imported key.
    return receipt.write_marker_at(delivery.destination.label)


def _check_committed_file(delivery: _Delivery, recorded_hash: str) -> Alarm | None:
    """Return an alarm if an encrypted secret file in Git is damaged, different or missing."""
    destination = delivery.destination
    if not isinstance(destination, EncryptedFile):
        return None
    path = destination.file_path(delivery.context)

    def alarm(problem: str, remedy: str) -> Alarm:
        consequence = f"so its users may not have key {delivery.record.id}"
        return Alarm(Code.FILE_DIFFERS, f"{sanitize(str(path))} {problem}, {consequence}", remedy)

    how_to_repair = destination.damage_remedy(delivery.context)  # None for an undamaged file.
    if how_to_repair:
        return alarm("has had its line endings converted, and no longer decrypts", how_to_repair)

    matches_recorded_hash = destination.has_write_marker(delivery.context, recorded_hash)
    if matches_recorded_hash:
        return None

    if path.exists():
        return alarm("is not the file that keyctl delivered", _how_to_restore_file(delivery))
    return alarm("is missing", _how_to_restore_file(delivery))


def _how_to_restore_file(delivery: _Delivery) -> str:
    how_to_replace = delivery.how_to_replace
    return (
        "Pull, or commit the file from the machine that ran the apply. If the file is lost, "
        f"{how_to_replace}."
    )


def check_stored_secrets(
    *,
    state: State,
    live: LiveOrganization,
    contexts: DeliveryContexts,
    reporter: Reporter,
    advisor: Advisor,
) -> Iterator[HandleAlarm]:
    """Read back each secret that keyctl has stored, and yield an alarm if it is wrong or missing.

    A delivery is one key's secret in one place, such as Vault. Each alarm is labelled with that key
    and that place.
    """
    for delivery in _finished_deliveries(state, contexts, advisor):
        alarm = _check_stored_secret(delivery, live, reporter)
        if alarm:
            yield delivery.label_alarm(alarm)


def _check_stored_secret(
    delivery: _Delivery, live: LiveOrganization, reporter: Reporter
) -> Alarm | None:
    """Read a key's secret back from one store, and return an alarm if it is wrong or missing.

    A store that keyctl cannot reach or may not read gets a note in place of an alarm.
    """
    record = delivery.record
    destination = delivery.destination
    try:
        if isinstance(destination, ReadableSecret):
            destination.check_location(delivery.context, record.delivered_location(destination))
        stored_values = destination.read_back(delivery.context)
    except WrongLocation as error:  # Such as another region or account.
        message = (
            "this run looks for the key's secret in a different place from where keyctl delivered "
            "it"
        )
        return Alarm(Code.SECRET_DIFFERS, message, remedy=str(error))
    except OutOfUse as error:
        # Someone has disabled or deleted the secret in the store, perhaps because it leaked.
        how_to_revoke = delivery.advisor.how_to(RevokeKey(delivery.handle))
        remedy = f"{error.how_to_restore} If the key has leaked, first {how_to_revoke}."
        return Alarm(Code.SECRET_DIFFERS, error.problem, remedy)
    except KeyctlError as error:
        # Some kinds of destination can never be read back, which deserves no warning.
        severity = "" if isinstance(error, Unreadable) else "warning: "
        reporter.note(f"{severity}{delivery.handle}: the stored secret was not checked: {error}")
        return None
    return _alarm_unless_values_match(stored_values, delivery, live)


def _alarm_unless_values_match(
    stored_values: StoredValues | None, delivery: _Delivery, live: LiveOrganization
) -> Alarm | None:
    """Return an alarm unless the values read from a secret store are the key's credential.

    keyctl recognizes the credential by the hashes that it recorded at delivery (in the receipt). If
    there are none, it goes by the end of the Key ID, which the API shows.
    """
    record = delivery.record
    live_key = live.keys.get(record.id)
    key_id_suffix = live_key.suffix if live_key else None
    if stored_values and stored_values.matches_key(record.id, record.receipt, key_id_suffix):
        return None
    if not stored_values and record.awaits_first_delivery:
        return None  # An imported key's destination stays empty until its first rotation.
    return _wrong_secret_alarm(delivery)


def _wrong_secret_alarm(delivery: _Delivery) -> Alarm:
    """Build the alarm for a destination that lacks the current key's secret, with a remedy."""
    record = delivery.record
    destination = delivery.destination
    description = sanitize(destination.describe(delivery.context))
    message = f"{description} does not hold the secret of the current key {record.id}"

    how_to_replace = delivery.how_to_replace
    location_settings = _missing_location_settings(destination, record)
    if location_settings:
        # Nothing says which region or account holds the secret, so ask the user to add that.
        settings = " or ".join(f"`{name}`" for name in location_settings)
        how_to_replace = f"set the destination's {settings}, and {how_to_replace}"

    remedy = f"Restore the version that keyctl wrote, or {how_to_replace}."
    return Alarm(Code.SECRET_DIFFERS, message, remedy)


def _missing_location_settings(destination: Destination, record: KeyRecord) -> tuple[str, ...]:
    """Name the settings, such as `region`, that the user should add to say where a secret is.

    The result is empty if keyctl knows the location already.
    """
    if not isinstance(destination, ReadableSecret):
        return ()  # Only a secret store that keyctl can read has such settings.

    state_has_location = bool(record.delivered_location(destination))
    manifest_has_location = bool(destination.location)
    if state_has_location or manifest_has_location:
        return ()
    return destination.location_settings  # The names of the settings that this kind of store has.


def _finished_deliveries(
    state: State, contexts: DeliveryContexts, advisor: Advisor
) -> Iterator[_Delivery]:
    """Yield each place where the secret of a current key should be stored by now.

    A key whose delivery is unfinished is skipped. Its destinations may hold either the old secret
    or the new one, and the unfinished delivery is reported separately.
    """
    for handle, record in state.current_keys().items():
        if _has_unfinished_delivery(state[handle], record):
            continue
        for destination in contexts.effective_destinations(record.destinations):
            context = contexts.for_handle(handle)
            yield _Delivery(
                handle=handle,
                record=record,
                destination=destination,
                context=context,
                advisor=advisor,
            )


def _has_unfinished_delivery(keyring: Keyring, current_key: KeyRecord) -> bool:
    """Return whether a new secret may have reached only some of the places where it belongs."""
    if keyring.pending_create:  # A run began to create a key, and has not finished.
        return True
    if keyring.standby_keys:  # An earlier run delivered a new key to only some destinations.
        return True
    return bool(current_key.pending_merge)  # The secret's file is not on the main branch yet.
