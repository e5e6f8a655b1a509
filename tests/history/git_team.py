"""A team that keeps its state on a Git branch, and has laptops and the GitHub Action."""

from tests.history import deleted_branch, named_rotations, old_keys, renames, stale_laptops
from tests.history.git_world import GitWorld
from tests.history.promises import Job
from tests.history.team import Team

# Git is slow, so few histories use it. Each of them plays all the actions that need it.
GIT_ACTIONS = (
    stale_laptops.work_on_a_stale_laptop,
    deleted_branch.delete_the_state_branch,
    renames.rename_without_moved_from,
)
OTHER_ACTIONS = (
    Team.merge,
    Team.merge_a_trigger,
    Team.nightly_rotation,
    named_rotations.rotate_by_name,
    Team.answer_a_leak,
    Team.in_the_console,
    old_keys.give_an_old_key_more_time,
)
# With the state on a branch, an encrypted file delays the overlap until someone merges the file.
# The auditor does not follow such merges, so these teams use other destinations.
INSTEAD_OF_ENCRYPTED_FILES = {"age": "command", "readable-list": "shared"}


class GitTeam(Team):
    def make_world(self, vault, github, aws):
        return GitWorld(vault, github)

    def choose_actions(self):
        actions = [*GIT_ACTIONS, self.dice.choice(OTHER_ACTIONS)]
        self.dice.shuffle(actions)
        return actions

    def set(self, handle, name, value):
        if name == "secret":
            value = INSTEAD_OF_ENCRYPTED_FILES.get(value, value)
        super().set(handle, name, value)

    def trouble(self):
        """Any trouble but a kill, because a history's kill would not stop the run's pushes."""
        return super().trouble()._replace(killed_at=None)

    def apply_the_edits(self):
        """Merge a pull request, which the pipeline then applies key by key."""
        self.world.merge_pull_request()
        return self.auditor.watch(Job(), lambda: self.world.run_job("apply"))
