"""Words the commands that point keyctl at the team's Git repository."""

import itertools

from reconciler.core.shell import join_command
from reconciler.core.text import sanitize
from reconciler.system.clone import Clone
from reconciler.system.git_address import GitAddress


def how_to_choose_remote(name: str) -> str:
    """Return the clause that tells a user to make one of their remotes the team's."""
    return f"run {_command('git', 'config', 'keyctl.remote', name)}"


def how_to_use_repository(clone: Clone, address: GitAddress) -> str:
    """Return advice, "run ...", on making keyctl keep its state in the repository at `address`.

    If one of the clone's remotes both fetches from and pushes to that repository, the advice
    selects it. Otherwise it adds a new remote, so that no existing remote changes.
    """
    for name in clone.remote_names:
        fetches_there = address.is_among(clone.fetch_addresses(name))
        if fetches_there and address.is_among(clone.push_addresses(name)):
            return how_to_choose_remote(name)

    name = _unused_remote_name(clone)
    commands = [_command("git", "remote", "add", name, address.url)]
    if clone.rewrites_push_urls:
        # The user's `pushInsteadOf` setting could send the pushes elsewhere. An explicit push URL
        # overrides that setting.
        commands.append(_command("git", "config", f"remote.{name}.pushurl", address.url))
    return f"run {', '.join(commands)} and {_command('git', 'config', 'keyctl.remote', name)}"


def how_to_push_fetched_branch(remote: str, branch: str) -> str:
    """Return the clause that tells a user to give a remote the clone's copy of its branch."""
    refspec = f"refs/remotes/{remote}/{branch}:refs/heads/{branch}"
    return f"run {_command('git', 'push', remote, refspec)}"


def how_to_relocate(state_label: str, *, is_new_state: bool = False) -> str:
    """Return advice, "run ...", for when the Git repository with keyctl's state has moved.

    The command records the user's Git remote as the state's new home. `state_label` says which
    state is meant, so that the command works with any manifest.
    """
    words = ["keyctl", "state", "relocate", "--state", state_label]
    if is_new_state:
        words.append("--new")  # No state exists yet, so the command starts an empty one.
    return f"run {_command(*words)}"


def _unused_remote_name(clone: Clone) -> str:
    names = itertools.chain(["team"], (f"team-{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in clone.remote_names)


def _command(*words: str) -> str:
    return f"`{sanitize(join_command(words))}`"
