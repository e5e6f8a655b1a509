"""Does what keyctl's messages advise, as a careful engineer would."""

import argparse
import re
import shlex

from tests.history.promises import UUID, Job
from tests.history.world import OWN
from tests.support.destinations import NEIGHBOUR


def follow(world, auditor, said):
    """Act on the first message that has a remedy. Returns the handles to re-enable, or None."""
    for pattern, remedy in REMEDIES:
        if found := re.search(pattern, said):
            return remedy(world, auditor, *found.groups()) or ()
    return None


def job_for(command_line):
    """Return the run that a message's command asks for. Other flags are passed on as they are."""
    _, command, *words = shlex.split(command_line)
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for flag in ("--replace", "--target", "--allow-reenable"):
        parser.add_argument(flag, action="append", default=[])
    handles, other_flags = parser.parse_known_args(words)
    return Job(
        command=command,
        flags=tuple(other_flags),
        replaced=tuple(handles.replace),
        targets=tuple(handles.target),
        reenabled=tuple(handles.allow_reenable),
    )


def _unsure(world, auditor, handle, listed):
    ours = [key_id for key_id in re.findall(UUID, listed) if key_id in world.made]
    for key_id in ours:
        world.org.delete(key_id)
    if not ours:
        for key_id in re.findall(UUID, listed):
            world.org.update(key_id, {"name": f"theirs {key_id}"})
        assert world.run("state", "rm", "--pending", handle).code == 0


def _name_taken(world, auditor, handle, key_id):
    assert key_id not in world.made.keys() - auditor.forgotten, (
        "it takes its own key for someone else's"
    )
    world.org.update(key_id, {"name": f"theirs {key_id}"})


def _allow_reenable(world, auditor, handle):
    return (handle,)


def _unprotect(world, auditor, handle):
    """Declare the key as it is recorded, without its protection, and apply that alone."""
    wanted = world.keys
    world.keys = {h: {**blocks[0], "preventDestroy": False} for h, blocks in auditor.blocks.items()}
    for block in world.keys.values():
        block.pop("movedFrom", None)
    world.keys |= {OWN: wanted[OWN]} if OWN in wanted else {}
    world.forget.clear()
    return Detour({h: {**block, "preventDestroy": False} for h, block in wanted.items()})


class Detour:
    """Converge on the manifest as it is now, and then go on to this one."""

    def __init__(self, keys):
        self.keys = keys


class Command:
    """Run this, and try again."""

    def __init__(self, line):
        self.line = line


def _apply_it(world, auditor, handle):
    return Command(f"keyctl apply --target {handle}")


def _drop(field):
    def remedy(world, auditor, handle):
        del world.keys[handle][field]

    return remedy


def _unforget(world, auditor, handle):
    world.forget.discard(handle)


def _remove_file(world, auditor, path):
    (world.project.folder / path).unlink()


def _clear_fields(world, auditor, handle, name):
    _assert_not_in_service(world, auditor, handle, "shared")
    world.places.put("vault", name, NEIGHBOUR)


def _delete_secrets(world, auditor, handle, names):
    _assert_not_in_service(world, auditor, handle, "github")
    for name in re.findall(r"\w+", names):
        del world.places.github.secrets[None][name]


def _assert_not_in_service(world, auditor, handle, kind):
    key = world.key_of(world.held_at(kind, handle))
    is_newest = key and [key] == auditor.keys_of(handle)[-1:] and not key["expireAt"]
    assert not is_newest, "it does not know its own delivery"


REMEDIES = (
    (r"error: (\w+): (?:held: )?Vault \S+/(\S+) holds a value for", _clear_fields),
    (
        r"error: (\w+): (?:held: )?GitHub \S+ holds (.*), which keyctl did not write",
        _delete_secrets,
    ),
    (r"(\w+): keyctl is not sure whether .* made this key: (.*)\. Look up the key", _unsure),
    (rf"error: (\w+): (?:held: )?the unmanaged key .*?UUID ({UUID})\) has this name", _name_taken),
    (
        rf"error: (\w+): (?:held: )?the state is older .* the later key .*?UUID ({UUID})",
        _name_taken,
    ),
    (r"error: (\w+): (?:held: )?unknown role", _drop("roles")),
    (r"error: (\w+): (?:held: )?its destination still holds the secret of", _drop("secret")),
    (r"error: (\w+): (?:held: )?the command .* was not found", _drop("secret")),
    (r"error: (\w+): (?:held: )?--replace would reissue the same", _drop("hashData")),
    (r"error: forget: (\w+) has an interrupted", _unforget),
    (r"error: `forget` lists (\w+)", _unforget),
    (r"error: (\w+): (?:held: )?cannot move from", _drop("movedFrom")),
    (r"error: (\w+): (?:held: )?\w+ has an interrupted create", _drop("movedFrom")),
    (r"error: (\w+): (?:held: )?`movedFrom` names", _drop("movedFrom")),
    (r"error: (\w+)(?:: held: \w+)? has the same `movedFrom`", _drop("movedFrom")),
    (r"error: (\w+)(?:: held: \w+)? has the same `importId`", _drop("importId")),
    (rf"error: (\w+): (?:held: )?key {UUID} (?:does not|is already managed)", _drop("importId")),
    (r"error: (\w+)(?:: held: \w+)? has `preventDestroy`", _unprotect),
    (r"error: .*--allow-reenable (\w+)", _allow_reenable),
    (r"error: \w+: (?:held: )?(\S+) holds the secret of .* not in this state", _remove_file),
    (r"(\w+): the new expiry, \S+ has passed", _drop("expireAfter")),
    (r"error: \w+: held: .* `keyctl plan [^`]*--target (\w+)[^`]*`", _apply_it),
)
