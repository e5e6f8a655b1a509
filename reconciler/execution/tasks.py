"""Turns a plan into tasks, and decides the order in which they run."""

from collections.abc import Callable
from dataclasses import dataclass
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
    """Assign each task to one phase of the apply. A phase is a list of groups of tasks."""
    # These deletes free places for the new keys in the organization's key quota.
    making_room, rest = _split_off(tasks, lambda task: task.only_makes_room)
    # To avoid an outage, a renamed entry's old key is deleted only after the new entry has a key.
    waiting_deletes, rest = _split_off(rest, lambda task: bool(handles_awaited_by(task.work, plan)))
    creates_and_later_tasks, rest = _split_off_creates_and_later_tasks(rest)
    # A change to keyctl's own login key may lock keyctl out, so it runs after the creates.
    login_handles = _handles_only_editing_keyctl_login_key(plan)
    login_key_tasks, rest = _split_off(rest, lambda task: task.handle in login_handles)

    return Phases(  # The phases run in this order.
        before_new_keys=_group_by_handle(rest),  # Any deletes among these free up the quota too.
        making_room=[[task] for task in making_room],
        new_keys=_group_by_new_key_name(creates_and_later_tasks, plan),
        keyctl_login_key=_group_by_handle(login_key_tasks),
        waiting_deletes=_group_by_handle(waiting_deletes),
    )


def _split_off(tasks: list[Task], matches: Callable[[Task], bool]) -> tuple[list[Task], list[Task]]:
    """Return the tasks that match, and the other tasks."""
    matching_tasks = [task for task in tasks if matches(task)]
    other_tasks = [task for task in tasks if not matches(task)]
    return matching_tasks, other_tasks


def _split_off_creates_and_later_tasks(tasks: list[Task]) -> tuple[list[Task], list[Task]]:
    """Return each manifest entry's tasks from the creation of its key onward, and the other tasks.

    A task's `handle` names its manifest entry.
    """
    creates_and_later_tasks = []
    other_tasks = []
    handles_with_create_seen = set()
    for task in tasks:
        if isinstance(task.work, NewKey):
            handles_with_create_seen.add(task.handle)

        if task.handle in handles_with_create_seen:
            creates_and_later_tasks.append(task)
        else:
            other_tasks.append(task)
    return creates_and_later_tasks, other_tasks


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
