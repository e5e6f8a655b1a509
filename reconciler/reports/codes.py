"""The table of every code that `status`, `check` and `audit` report.

To add an alarm, add a row here and write the rule that raises it. A test then asks for the code in
schemas/ and in docs/reports.md. This module imports nothing of keyctl's, so that it is cheap to
load at start-up.
"""

from enum import Flag, StrEnum, auto
from typing import Self


class Command(Flag):
    """The commands that report a code."""

    STATUS = auto()
    CHECK = auto()
    AUDIT = auto()


class Trait(Flag):
    """What `check` has to know about a code."""

    NONE = 0
    # No run that is under way explains it, so `check` reports it without waiting for the run's end.
    LASTING = auto()
    # A managed key was changed outside keyctl. That explains why an apply would change the key, so
    # `check` does not report the key as `not-applied` too.
    DRIFT = auto()


# `check` reports every alarm of `status` as a finding.
_ALARM = Command.STATUS | Command.CHECK


class Code(StrEnum):
    """The code of an alarm or a finding. A row gives its text, its commands and its traits."""

    commands: Command
    traits: Trait

    # The rules for alarms are in alarms.py and old_key_alarms.py.
    EXPIRED = "expired", _ALARM | Command.AUDIT, Trait.LASTING
    EXPIRING = "expiring", _ALARM | Command.AUDIT, Trait.LASTING
    ROTATION_LATE = "rotation-late", _ALARM
    OLD_KEY_IN_USE = "old-key-in-use", _ALARM, Trait.LASTING
    NEW_KEY_UNUSED = "new-key-unused", _ALARM, Trait.LASTING
    RECOVERY_PENDING = "recovery-pending", _ALARM
    REVOCATION_PENDING = "revocation-pending", _ALARM
    OLD_KEY_OVERDUE = "old-key-overdue", _ALARM
    FILE_UNMERGED = "file-unmerged", _ALARM, Trait.LASTING
    STATE_OUTDATED = "state-outdated", _ALARM

    # These alarms need a look at the destinations, which operations/secret_checks.py takes.
    FILE_DIFFERS = "file-differs", _ALARM
    SECRET_DIFFERS = "secret-differs", _ALARM

    # The rules for these are in check_rules.py.
    NOT_APPLIED = "not-applied", Command.CHECK
    DRIFT = "drift", Command.CHECK, Trait.DRIFT
    CUT_OFF = "cut-off", Command.CHECK, Trait.DRIFT
    STATE_MISSING = "state-missing", Command.CHECK
    WRONG_REPOSITORY = "wrong-repository", Command.CHECK, Trait.LASTING

    # The rules for these are in audit.py. `check` has a rule of its own for `unmanaged`.
    UNUSED = "unused", Command.AUDIT
    NEVER_EXPIRES = "never-expires", Command.AUDIT
    OPEN_ACCESS = "open-access", Command.AUDIT
    ADMIN_ROLE = "admin-role", Command.AUDIT
    UNMANAGED = "unmanaged", Command.AUDIT | Command.CHECK
    ROTATION_OVERDUE = "rotation-overdue", Command.AUDIT

    def __new__(cls, text: str, commands: Command, traits: Trait = Trait.NONE) -> Self:
        """Build an enum member from a definition such as `UNUSED = "unused", Command.AUDIT`.

        The member equals `text`. `commands` are the keyctl commands that can report this code, and
        `traits` tell `keyctl check` how to treat it, such as whether it counts as drift.
        """
        code = str.__new__(cls, text)
        code._value_ = text
        code.commands = commands
        code.traits = traits
        return code

    @property
    def may_be_explained_by_a_run(self) -> bool:
        return Trait.LASTING not in self.traits

    @property
    def counts_as_drift(self) -> bool:
        return Trait.DRIFT in self.traits


def codes_reported_by(command: Command) -> tuple[str, ...]:
    """Return the text of each code that a command can report, in the table's order."""
    return tuple(code.value for code in Code if command in code.commands)
