"""Turns a plan into tasks, and decides the order in which they run."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from reconciler.model.changes import Action, Change, NewKey
from reconciler.planning.checks import quota
from reconciler.plans.plan import Plan, Recovery
from reconciler.plans.result import Outcome
from reconciler.plans.waiting_deletes import handles_awaited_by


@dataclass
class Task:
    """One change or recovery of a plan, with its outcome so far."""

    work: Change | Recovery
    outcome: Outcome

    @classmethod
    def for_change(cls, change: Change) -> "Task":
        """Make a task for a change. It counts as skipped until it runs."""
        key_id = change.before.id if change.before else None
        return cls(change, Outcome(change.handle, change.action, status="skipped", key_id=key_id))

    @classmethod
    def for_recovery(cls, recovery: Recovery) -> "Task":
        """Make a task for a recovery. It counts as skipped until it runs."""
        handle = recovery.create.handle
        return cls(recovery, Outcome(handle, "recover", status="skipped", key_id=recovery.key_id))

    @property
    def handle(self) -> str:
        return self.outcome.handle

    @property
    def only_makes_room(self) -> bool:
        """Whether the task deletes an old key only because the key quota is full."""
        return isinstance(self.work, Change) and self.work.only_makes_room

    @property
    def is_needed_by_later_tasks(self) -> bool:
        """Whether the handle's later tasks must be skipped unless this one succeeds."""
        return self.outcome.action not in (Action.UPDATE, Action.DELETE)


class Phases(NamedTuple):
    """A plan's tasks, in phases that run one after the other.

    Each phase is a list of groups. The groups run concurrently, and a group's tasks run in order.
    """

    before_new_keys: list[list[Task]]
    making_room: list[list[Task]]  # The deletes of old keys whose places the new keys need.
    new_keys: list[list[Task]]
    keyctl_login_key: list[list[Task]]  # Changes to keyctl's own key, which may lock it out.
    waiting_deletes: list[list[Task]]  # Each may run only if another handle has got its new key.


class _Phase(Enum):
    """Names one of the fields of `Phases`."""

    BEFORE_NEW_KEYS = auto()
    MAKING_ROOM = auto()
    NEW_KEYS = auto()
    KEYCTL_LOGIN_KEY = auto()
    WAITING_DELETES = auto()


def tasks_in_order(plan: Plan) -> list[Task]:
    """List a plan's tasks, sorted by manifest entry (handle) and then in the order to run them."""
    urgent_tasks = []
    other_tasks = []
    for change in plan.changes:
        # A move or an import puts the key under the handle that the later tasks use. Disabling a
        # key ends its access, which must not wait.
        if change.action in (Action.MOVE, Action.IMPORT) or change.disables:
            urgent_tasks.append(Task.for_change(change))
        else:
            other_tasks.append(Task.for_change(change))

    # A recovery looks for the key of an interrupted create. It runs before the other tasks, because
    # finding that key may make a new key unnecessary.
    recovery_tasks = [Task.for_recovery(recovery) for recovery in plan.recoveries]
    # The sort is stable, so each handle keeps the order: urgent, recovery, other.
    return sorted(urgent_tasks + recovery_tasks + other_tasks, key=lambda task: task.handle)


def split_into_phases(plan: Plan, tasks: list[Task]) -> Phases:
    """Arrange an apply's tasks in five phases, which run in the order shown.

    Each phase is a list of groups. The groups run concurrently, and a group's tasks run in order.
    """
    tasks_by_phase = _sort_by_phase(tasks, plan)
    return Phases(
        before_new_keys=_group_by_handle(tasks_by_phase[_Phase.BEFORE_NEW_KEYS]),
        making_room=[[task] for task in tasks_by_phase[_Phase.MAKING_ROOM]],
        # Two keys with the same name must not be created at the same time.
        new_keys=_group_by_new_key_name(tasks_by_phase[_Phase.NEW_KEYS], plan),
        keyctl_login_key=_group_by_handle(tasks_by_phase[_Phase.KEYCTL_LOGIN_KEY]),
        waiting_deletes=_group_by_handle(tasks_by_phase[_Phase.WAITING_DELETES]),
    )


def _sort_by_phase(tasks: list[Task], plan: Plan) -> dict[_Phase, list[Task]]:
    """Map each phase of an apply to its tasks, keeping the tasks' order."""
    login_handles = _handles_only_editing_keyctl_login_key(plan)
    tasks_by_phase: dict[_Phase, list[Task]] = {phase: [] for phase in _Phase}
    handles_with_new_key: set[str] = set()  # A handle is a key's name in the manifest.
    for task in tasks:
        phase = _choose_phase(
            task,
            plan,
            follows_new_key=task.handle in handles_with_new_key,
            edits_login_key=task.handle in login_handles,
        )
        tasks_by_phase[phase].append(task)
        if phase is _Phase.NEW_KEYS:
            handles_with_new_key.add(task.handle)
    return tasks_by_phase


def _choose_phase(
    task: Task, plan: Plan, *, follows_new_key: bool, edits_login_key: bool
) -> _Phase:
    """Return the phase of the apply in which a task runs.

    `follows_new_key` means that an earlier task creates a key for the same manifest entry.
    """
    if task.only_makes_room:
        return _Phase.MAKING_ROOM  # It deletes an old key so that a new key fits the key quota.

    waits_for_other_entry = bool(handles_awaited_by(task.work, plan))
    if waits_for_other_entry:
        # To avoid an outage, a renamed entry's old key is deleted only once the new key exists.
        return _Phase.WAITING_DELETES

    if isinstance(task.work, NewKey) or follows_new_key:
        return _Phase.NEW_KEYS
    if edits_login_key:
        return _Phase.KEYCTL_LOGIN_KEY  # The edit may lock keyctl out, so it follows the creates.
    return _Phase.BEFORE_NEW_KEYS  # Running early lets any deletes free up the quota.


def _group_by_handle(tasks: list[Task]) -> list[list[Task]]:
    """Make one group of tasks for each manifest entry (handle), keeping the tasks' order."""
    groups: dict[str, list[Task]] = {}
    for task in tasks:
        groups.setdefault(task.handle, []).append(task)
    return list(groups.values())


def _group_by_new_key_name(tasks: list[Task], plan: Plan) -> list[list[Task]]:
    """Group tasks by the name of the key that the plan creates for their manifest entry (handle).

    If the reply to a create is lost, keyctl finds the key by its name. So keys with the same name
    must not be created at the same time, and a group's tasks run one after another.
    """
    key_names_by_handle = {change.handle: change.after.settings.name for change in plan.new_keys}
    groups: dict[str, list[Task]] = {name: [] for name in _names_in_order(plan)}
    for task in tasks:
        key_name = key_names_by_handle[task.handle]
        groups[key_name].append(task)
    return list(groups.values())


def _handles_only_editing_keyctl_login_key(plan: Plan) -> set[str]:
    """Name the manifest entries that change the key keyctl logs in with, but create no new key."""
    handles_changing_login_key = {
        change.handle
        for change in plan.changes
        if change.before and change.before.id in plan.live.running_key_ids
    }
    handles_with_new_key = {change.handle for change in plan.new_keys}
    return handles_changing_login_key - handles_with_new_key


def _names_in_order(plan: Plan) -> list[str]:
    """List the names of a plan's new keys in the order in which to create them.

    Replacements that free their old key at once go before the changes that use up quota. The first
    of them are those whose new key exists already, since they free a place without needing one.
    """
    resuming_handles = quota.handles_with_resumable_key(plan)
    changes = sorted(
        plan.new_keys,
        key=lambda change: (quota.adds_a_key(change), change.handle not in resuming_handles),
    )
    return [change.after.settings.name for change in changes]
