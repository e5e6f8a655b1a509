"""Turns a plan into tasks, and decides the order in which they run."""

from dataclasses import dataclass
from typing import NamedTuple

from reconciler.model.changes import Action, Change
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
    """Sort tasks into phases that run before, during and after the creation of new keys.

    Each phase is a list of groups. The tasks of one group run one after another.
    """
    new_keys = {change.handle: change for change in plan.new_keys}
    # A change to keyctl's own login key may lock keyctl out, so it runs after the creates.
    handles_to_run_last = _handles_changing_keyctl_login_key(plan) - new_keys.keys()

    first_by_handle: dict[str, list[Task]] = {}
    making_room: list[list[Task]] = []
    waiting_by_handle: dict[str, list[Task]] = {}
    last_by_handle: dict[str, list[Task]] = {}
    # If a create's reply is lost, keyctl finds the key by its name. So keys with the same name go
    # in one group, which creates them one after another.
    creating_by_name: dict[str, list[Task]] = {name: [] for name in _names_in_order(plan)}

    # Once a handle's create is reached, the handle's remaining tasks run in the create's group.
    handles_with_create_seen = set()
    for task in tasks:
        creates_new_key = task.work is new_keys.get(task.handle)
        if creates_new_key:
            handles_with_create_seen.add(task.handle)

        if task.only_makes_room:
            # This delete frees a place in the organization's key quota for a new key.
            making_room.append([task])
        elif handles_awaited_by(task.work, plan):
            # The entry was renamed without `movedFrom`. To avoid an outage, its old key is deleted
            # only after the new entry has a key.
            waiting_by_handle.setdefault(task.handle, []).append(task)
        elif task.handle in handles_with_create_seen:
            key_name = new_keys[task.handle].after.settings.name
            creating_by_name[key_name].append(task)
        elif task.handle in handles_to_run_last:
            last_by_handle.setdefault(task.handle, []).append(task)
        else:
            # All other tasks run first, so that their deletes free up the key quota.
            first_by_handle.setdefault(task.handle, []).append(task)

    return Phases(
        before_new_keys=list(first_by_handle.values()),
        making_room=making_room,
        new_keys=list(creating_by_name.values()),
        keyctl_login_key=list(last_by_handle.values()),
        waiting_deletes=list(waiting_by_handle.values()),
    )


def _handles_changing_keyctl_login_key(plan: Plan) -> set[str]:
    return {
        change.handle
        for change in plan.changes
        if change.before and change.before.id in plan.live.running_key_ids
    }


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
