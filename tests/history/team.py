"""What a team does with keyctl, in an order that a seed decides."""

import json
import random
import re
from datetime import datetime, timedelta

from tests.history import named_rotations, old_keys, remedies, renames
from tests.history.promises import Auditor, Job
from tests.history.world import CALM, OWN, Trouble, World, owned
from tests.support.destinations import LISTS, members
from tests.support.endpoints import TOTALS, WIDE
from tests.support.project import FAULTS

STEPS = 10
VALUES = {
    "name": [None, "second"],
    "roles": [None, ["Billing"], ["Member", "Billing"], ["Mistyped"]],
    "state": [None, "disabled"],
    "ipAccessList": [None, ["10.0.0.0/8"], ["203.0.113.7"]],
    "expireAfter": [None, "45d", "400d"],
    "maxOverlap": [None, "7d"],
    "preventDestroy": [None, True],
    "secret": [None, "age", "command", "broken", *LISTS],
    "hashData": [None, 1, 2],
    "queryEndpoints": [None, [WIDE], [WIDE, TOTALS], "ignore"],
    "rotation": [None, {"every": "30d"}, {"every": "30d", "overlap": "0s"}, {"overlap": "7d"}],
}
CUTS = ("disable", "expire", "empty its list", "take its roles", "delete")
WAITS = ({"seconds": 20}, {"hours": 2}, {"hours": 25}, {"days": 31})
# Each action is a function of the team, with its weight. `@action` adds the team's own methods.
_ACTIONS = {
    named_rotations.rotate_by_name: 4,
    old_keys.give_an_old_key_more_time: 1,
    old_keys.edit_an_old_key: 1,
    renames.rename_without_moved_from: 1,
}


def action(weight):
    def register(method):
        _ACTIONS[method] = weight
        return method

    return register


def is_the_end_of_a_revocation(change):
    """That was approved when it began."""
    was_begun = re.search("an earlier|it is unclear", change["reason"])
    was_cut_off = any(risk["code"] == "reenable" for risk in change["risks"])
    return was_begun and (was_cut_off or "--replace" in change["reason"])


class Team:
    def __init__(self, seed, vault, github, aws):
        self.dice = dice = random.Random(seed)
        self.has_pipeline = dice.random() < 0.5  # Its only runs are merges and a daily `rotate`.
        self.parallelism = dice.choice((1, 8))
        self.world = self.make_world(vault, github, aws)
        self.auditor = Auditor(self.world)
        self.reviewed = None

    def make_world(self, vault, github, aws):
        return World(vault, github, aws if self.dice.random() < 0.15 else None)

    def choose_actions(self):
        return self.dice.choices(list(_ACTIONS), list(_ACTIONS.values()), k=STEPS)

    def play(self):
        world, dice = self.world, self.dice
        kind = dice.choice(("folder", *LISTS, *LISTS))
        world.keys = {"a": {"rotation": {"every": "30d"}}, "b": {}}
        self.set("a", "secret", kind)
        if dice.random() < 0.5:
            self.set("a", "maxOverlap", "7d")
        if dice.random() < 0.25:
            world.keys[OWN] = {"roles": ["Admin"], "rotation": {"every": "30d"}}
            self.run()
        self.edit_some(3)
        self.converge()
        self.someone_binds_a_key()
        for method in self.choose_actions():
            world.story.append(f"## {method.__name__}")
            method(self)
            self.auditor.always()
        world.wait(seconds=20)
        self.converge()

    def handle(self):
        return self.dice.choice("aabc")

    def sound_key(self, handle):
        """The handle's key, if it has no trouble of its own. Often the team sees to that first."""
        if handle not in self.auditor.untroubled() and self.dice.random() < 0.7:
            self.converge()
        return self.auditor.untroubled().get(handle)

    def settled_key(self, handle):
        """The handle's key, once the whole manifest is in force."""
        if self.auditor.sound != self.world.keys:
            self.converge()
        return self.world.org.keys[self.auditor.current[handle]]

    def trouble(self):
        dice = self.dice
        faults = tuple(dice.choices([None] * 7 + [*FAULTS], k=dice.randint(12, 30)))
        anything = Trouble(
            killed_at=dice.choice((None, dice.randrange(7, 60))),
            faults=dice.choice(((), faults)),
            lagging=dice.random() < 0.5,
            late_404=dice.random() < 0.5,
            down=dice.random() < 0.5,
        )
        killed = Trouble(killed_at=dice.randrange(9, 90 if self.world.aws else 44))
        refused = Trouble(refusing=dice.choice(("POST", "PATCH", "DELETE", "DELETE")))
        down = Trouble(down=True)
        return dice.choice((CALM, anything, killed, refused, down, down, Trouble(no_tokens=True)))

    # Edits of the manifest.

    def edit_some(self, most):
        for _ in range(self.dice.randint(0, most)):
            self.edit()

    @action(2)
    def edit(self):
        dice, keys, handle = self.dice, self.world.keys, self.handle()
        verb = dice.choice(("set",) * 8 + ("trigger",) * 3 + ("remove", "move", "import", "forget"))
        if verb == "remove":
            keys.pop(handle, None)
        elif verb == "forget":
            if "hashData" not in keys.pop(handle, {}):  # That could not be declared again.
                self.world.forget.add(handle)
        elif verb == "move":
            self.move(handle, dice.choice("abc"))
        elif verb == "import":
            keys[handle] = {"importId": self.world.stranger(f"console {handle}")["id"]}
        elif verb == "trigger":
            self.change_trigger(handle)
        else:
            name = dice.choice((*VALUES, "secret", "secret", "hashData", "queryEndpoints"))
            self.set(handle, name, dice.choice(VALUES[name]))

    def set(self, handle, name, value):
        block = self.world.keys.setdefault(handle, {})
        block.pop(name, None)
        if value is not None:
            special = {"name": f"{handle} {value}", "hashData": owned(handle, int(value == 2))}
            block[name] = special.get(name, value)

    def move(self, source, handle):
        keys = self.world.keys
        if source in keys and handle not in keys:
            keys[handle] = {**keys.pop(source), "movedFrom": source}
            keys[handle].pop("name", None)
            keys[handle].pop("hashData", None)

    def change_trigger(self, handle):
        block = self.world.keys.setdefault(handle, {})
        block["rotation"] = {**block.get("rotation", {}), "trigger": str(len(self.world.story))}

    # Runs.

    def _arguments(self, job):
        one_at_a_time = job.trouble.suspended_at
        return (
            *(job.command, *job.named, "--auto-approve", "--allow-command", *job.flags),
            f"--parallelism={1 if one_at_a_time else self.parallelism}",
            *(f"--replace={handle}" for handle in job.replaced),
            *(f"--target={handle}" for handle in job.targets),
            *(f"--allow-reenable={handle}" for handle in job.reenabled),
        )

    def run(self, *flags, **details):
        job = Job(flags=flags, **details)
        if self.has_pipeline and job.command == "apply" and "--no-rotate" not in flags:
            job = job._replace(flags=(*flags, "--no-rotate"))
        arguments = self._arguments(job)
        ran = self.auditor.watch(job, lambda: self.world.run(*arguments, trouble=job.trouble))
        is_whole = job.command == "apply" and not job.targets and "--no-rotate" not in job.flags
        if ran.code == 0 and is_whole and not job.trouble.lagging:
            self.auditor.converged(ran, lambda: self.world.run("apply", "--auto-approve"))
        return ran

    def _run_everything(self, reenabled):
        ran = self.run(reenabled=reenabled)
        if self.has_pipeline and ran.code == 0:
            said, ran = ran.text, self.run(command="rotate")
            if ran.code == 0:
                self.auditor.converged(
                    ran._replace(err=said + ran.err),
                    lambda: self.world.run("apply", "--auto-approve"),
                )
        return ran

    @action(3)
    def converge(self):
        """Run until all succeeds, following each remedy that keyctl gives."""
        reenabled, later = (), []
        for _ in range(20):
            ran = self._run_everything(reenabled)
            remedy = remedies.follow(self.world, self.auditor, ran.err)
            assert ran.code == 0 or remedy is not None, "a refusal has no remedy"
            if isinstance(remedy, remedies.Detour):
                later = later or [remedy.keys]
            elif isinstance(remedy, remedies.Command):
                self.run_as_told(remedy.line, reenabled)
            elif remedy is not None:
                reenabled += remedy
            elif later:
                self.world.keys = later.pop()
            else:
                return
        raise AssertionError("the remedies lead nowhere")

    def run_as_told(self, line, reenabled=()):
        job = remedies.job_for(line)
        if job.command == "apply":
            job = job._replace(reenabled=(*job.reenabled, *reenabled))
        return self.auditor.watch(job, lambda: self.world.run(*self._arguments(job)))

    def apply_the_edits(self):
        """Apply the manifest's edits as a merge does, whether or not their plan is red."""
        return self.run("--no-rotate")

    def follow_up(self, handle, ran):
        """For a handle whose only trouble was the last run's. What keyctl advises must work."""
        world, choice = self.world, self.dice.random()
        if choice < 0.4 and re.search(rf"error: {handle}: .* next apply or rotate fin", ran.err):
            lines = ["keyctl apply", "keyctl rotate"]
        elif choice < 0.6:
            status = world.run("status", "--format=json")
            rows = [row for row in json.loads(status.out)["keys"] if row["handle"] == handle]
            said = " ".join(alarm["remedy"] for row in rows for alarm in row["alarms"])
            lines = re.findall("`(keyctl (?:apply|rotate)[^`]*)`", said)
        else:
            return
        if lines:
            world.wait(seconds=20)
            followed = self.run_as_told(f"{self.dice.choice(lines)} --target {handle}")
            assert followed.code == 0, "the command that a message names does not work"

    def persist(self, trouble):
        """The same trouble lasts through the next nightly runs."""
        for _ in range(self.dice.choice((0, 1, 1, 2))):
            self.world.wait(days=1)
            self.run(command="rotate", trouble=trouble)

    @action(4)
    def merge(self):
        self.edit_some(2)
        self.run(trouble=self.trouble())

    @action(2)
    def merge_a_part(self):
        self.edit_some(2)
        targets = self.dice.choice(((), (self.handle(),)))
        self.run("--no-rotate", targets=targets, trouble=self.trouble())

    @action(2)
    def merge_and_die(self):
        self.edit()
        self.run(trouble=Trouble(killed_at=self.dice.randrange(9, 44)))
        if self.dice.random() < 0.7:
            self.in_the_console(age=0)

    @action(2)
    def merge_a_trigger(self):
        handle = self.handle()
        for _ in range(self.dice.choice((1, 1, 3))):
            self.change_trigger(handle)
            if self.dice.random() < 0.5:
                self.set(handle, "queryEndpoints", self.dice.choice(VALUES["queryEndpoints"]))
            self.run(trouble=self.dice.choice((CALM, self.trouble())))

    @action(1)
    def merge_a_disabled_key(self):
        """Perhaps while another key's rotation is stuck."""
        world, handle = self.world, self.dice.choice("bc")
        if not (key := self.sound_key(handle)) or self.auditor.sound != world.keys:
            return
        world.wait(days=self.dice.choice((0, 31)))
        self.run(command="rotate", targets=("a",), trouble=self.trouble())
        self.set(handle, "state", "disabled")
        self.run("--no-rotate", trouble=Trouble(no_tokens=self.dice.random() < 0.7))
        assert key["state"] == "disabled", "another key's rotation stopped a revocation"

    @action(4)
    def nightly_rotation(self):
        world, dice = self.world, self.dice
        self.sound_key("a")
        self.edit_some(dice.choice((0, 1)))
        world.wait(days=dice.choice((0, 2, 31, 31)))
        untroubled, trouble = self.auditor.untroubled(), self.trouble()
        due = [
            handle
            for handle, key in untroubled.items()
            if "every" in world.keys[handle].get("rotation", {})
            if world.now - datetime.fromisoformat(key["createdAt"]) > timedelta(days=30)
        ]
        current = [world.org.keys.get(key_id) for key_id in self.auditor.current.values()]
        settings, made = self._settings(current), len(world.made)
        ran = self.run(command="rotate", trouble=trouble)
        renewed = list(world.made.values())[made:]
        for key, was, now in zip(current, settings, self._settings(current), strict=True):
            is_old = key and self.auditor.has_successor(key["id"])
            assert is_old or was == now, "rotate applied an edit or undid drift"
        for handle in due:
            assert trouble != CALM or handle in renewed, "another key stopped a rotation"
            self.follow_up(handle, ran)
        if trouble.down:
            self.persist(trouble)
            if dice.random() < 0.5:
                self.in_the_console(age=0)
                self.persist(CALM)

    def _settings(self, keys):
        fields = ("name", "state", "assignedRoleIds", "ipAccessList")
        return [key and [str(key[field]) for field in fields] for key in keys]

    @action(2)
    def replace(self):
        handle = self.handle()
        self.run(replaced=(handle,) * (handle in self.world.keys), trouble=self.trouble())

    def revoke(self, handle, credential):
        world = self.world
        self.auditor.touched_in_the_console(world.key_of(credential))
        self.auditor.revoked += [credential] if world.works(credential) else []
        ran = world.run("revoke", credential["keyId"], "--auto-approve")
        assert (ran.code, f"Handle: {handle}" in ran.out) == (0, True), "revoke missed the key"
        self.auditor.always()

    @action(4)
    def answer_a_leak(self):
        world, dice, handle = self.world, self.dice, self.handle()
        self.sound_key(handle)
        self.edit_some(1)
        leaked = self.auditor.untroubled().get(handle)
        if not leaked or world.keys[handle].get("preventDestroy"):
            return
        credential, way = world.credential_of(leaked), dice.choice(("replace", "both", "trigger"))
        others = self.auditor.keys_of_others(handle, current=leaked)
        settings, trouble = self._settings(others), self.trouble()
        if way != "replace" and dice.random() < 0.5:
            self.cut_off("disable", leaked)
        elif way != "replace":
            self.revoke(handle, credential)
        if way == "trigger":
            self.change_trigger(handle)
        replaced = () if way == "trigger" else (handle,)
        ran = self.run(targets=(handle,), replaced=replaced, trouble=trouble)
        assert self._settings(others) == settings, "a targeted run changed another key"
        if way != "replace":
            # The key was disabled, which is trouble even if the run then saved nothing.
            self.auditor.sound.pop(handle, None)
        if trouble == CALM:
            if replaced and self._rename_namesakes_that_stopped(ran, handle):
                ran = self.run(targets=(handle,), replaced=replaced, trouble=CALM)
            assert (ran.code, world.works(credential)) == (0, False), "a revocation was stopped"
        elif self.auditor.leaked.get(handle) or trouble.down:
            self.persist(trouble)
            self.follow_up(handle, ran)
            self.persist(CALM)

    def _rename_namesakes_that_stopped(self, ran, handle):
        """Follow the remedy if a stranger's key of the same name has stopped a `--replace`.

        keyctl must refuse in one case only. If the handle has a secret file in Git, the stranger's
        key could be from a rotation that the state has missed, and so could be the leaked key.
        """
        world = self.world
        has_file_in_git = "age" in members(world.keys[handle].get("secret", "folder"))
        strangers = [key for key in world.live() if key["id"] not in world.made]
        blamed = [key for key in strangers if f"`importId: {key['id']}`" in ran.err]
        if not (ran.code == 1 and has_file_in_git and blamed):
            return False

        for key in strangers:
            if key["name"] == blamed[0]["name"] and key not in self.auditor.keys_of(handle):
                world.story.append(f"# rename the stranger {key['id']}")
                world.org.update(key["id"], {"name": "theirs"})
        return True

    @action(2)
    def look_at_the_status(self):
        if self.world.run("status").code == 0:
            self.auditor.no_leak_is_open(list(self.auditor.leaked), "status")

    @action(4)
    def look_at_the_check(self):
        """Often just after an edit, or a visit to the console."""
        world, dice = self.world, self.dice
        if dice.random() < 0.5:
            self.converge()
            dice.choice((self.edit, self.in_the_console, self.replace, self.time_passes))()
        if world.run("check").code == 0:
            plan = world.run("plan", "--no-rotate", "--detailed-exitcode")
            assert plan.code == 0, "check passed a manifest that is not in force"
            self.auditor.no_leak_is_open(list(self.auditor.leaked), "check")

    @action(3)
    def lose_the_lease(self):
        """A rotation sleeps in the middle, and another run takes over to answer a leak."""
        world = self.world
        if not (world.aws and self.sound_key("a")) or world.keys["a"].get("preventDestroy"):
            return

        def meanwhile():
            ran = world.run(*self._arguments(Job(replaced=("a",), targets=("a",))))
            assert ran.code == 0, "a lapsed lease stopped a revocation"

        self.change_trigger("a")
        self.auditor.hurried.add("a")
        trouble = Trouble(suspended_at=self.dice.randint(1, 5), meanwhile=meanwhile)
        self.run(targets=("a",), trouble=trouble)

    def _planned(self):
        ran = self.world.run("plan", "--format=json", *["--no-rotate"] * self.has_pipeline)
        plan = json.loads(ran.out) if ran.code == 0 else {"digest": None, "changes": []}
        changes = [
            (change["handle"], change["action"], change["fields"])
            for change in plan["changes"]
            if not (change["oldKey"] or is_the_end_of_a_revocation(change))
        ]
        return plan["digest"], changes

    @action(2)
    def review_or_apply_what_was_reviewed(self):
        if self.reviewed and self.reviewed[0]:
            (digest, changes), due = self.reviewed, self._planned()
            ran = self.run(f"--expect={digest}")
            assert ran.code == 1 or due[1] == changes, "it applied what was not reviewed"
        self.edit()
        self.reviewed = self._planned()

    # What happens outside keyctl.

    @action(3)
    def a_consumer_is_slow(self):
        """It goes on with its key through a rotation, and rereads some days later, or never."""
        world, dice = self.world, self.dice
        key, block = self.sound_key("a"), world.keys.get("a", {})
        waits = "maxOverlap" in block and block.get("rotation", {}).get("overlap") != "0s"
        if not (key and waits and world.project.works(credential := world.credential_of(key))):
            return
        self.change_trigger("a")
        self.run(targets=("a",), trouble=self.trouble())
        for _ in range(dice.randint(1, 6)):
            if dice.random() < 0.3:  # Another consumer has moved.
                world.project.works(world.held("a") or credential)
            world.wait(hours=23)
            self.run(command="rotate", trouble=dice.choice((CALM, self.trouble())))
            has_run_out = "expireAfter" in block and world.ends_within(key, days=0)
            assert has_run_out or world.project.works(credential), "a slow consumer is locked out"

    @action(2)
    def consumers_use_their_keys(self):
        for credential in filter(None, map(self.world.held, self.world.keys)):
            self.world.project.works(credential)

    @action(2)
    def time_passes(self):
        self.world.wait(**self.dice.choice(WAITS))

    @action(1)
    def someone_binds_a_key(self):
        world, handle = self.world, self.handle()
        block = self.auditor.sound.get(handle)
        if block is not None and block == world.keys.get(handle) and "queryEndpoints" not in block:
            key_id = self.auditor.current[handle]
            if key_id not in world.service.lists[0]:
                world.story.append(f"# bind {key_id}")
                world.service.bind(key_id)

    @action(1)
    def a_bound_key_is_deleted(self):
        """Its successor is bound as it was, under the same handle or another."""
        world, handle = self.world, self.handle()
        key = self.sound_key(handle)
        is_bound = key and key["id"] in world.service.lists[0]
        if not is_bound or {"queryEndpoints", "importId"} & world.keys[handle].keys():
            return
        self.auditor.touched_in_the_console(key)
        self.cut_off("delete", key)
        self.move(handle, "c")
        handle = handle if handle in world.keys else "c"
        if self.run(targets=(handle,)).code == 0:
            assert world.live()[-1]["id"] in world.service.lists[0], "its successor is unbound"

    @action(2)
    def in_the_console(self, age=None):
        world, dice = self.world, self.dice
        if not (live := [key for key in reversed(world.live()) if key["name"] != OWN]):
            return
        key = live[(dice.randrange(4) if age is None else age) % len(live)]
        verb = dice.choice(("use", "rename", *CUTS))
        if verb == "use" and key["name"].startswith("renamed"):
            return  # If it is an interrupted create's, nobody has its secret.
        if verb == "use":
            world.story.append(f"# use {key['id']} {key['name']}")
            world.project.works(world.credential_of(key))
            return
        self.auditor.touched_in_the_console(key)
        if verb == "rename":
            world.story.append(f"# rename {key['id']} {key['name']}")
            world.org.update(key["id"], {"name": f"renamed {key['id'][:4]}"})
        else:
            self.cut_off(verb, key)

    def cut_off(self, how, key):
        world, credential = self.world, self.world.credential_of(key)
        is_known = key["id"] in self.auditor.current.values()
        if how == "take its roles" and not is_known:
            how = "disable"  # With its name changed too, nothing would show whose key it is.
        world.story.append(f"# {how} {key['id']} {key['name']}")
        # Of a key that is deleted before keyctl has seen it, no trace is left.
        if world.works(credential) and (is_known or how != "delete"):
            self.auditor.revoked.append(credential)
        edits = {
            "disable": {"state": "disabled"},
            "expire": {"expireAt": (world.now + timedelta(seconds=1)).isoformat()},
            "empty its list": {"ipAccessList": []},
            "take its roles": {"assignedRoleIds": []},
        }
        if how == "delete":
            world.org.delete(key["id"])
        else:
            world.org.update(key["id"], edits[how])
            world.wait(seconds=2)

    @action(1)
    def someone_else_makes_a_key(self):
        name = self.dice.choice(("a", "b", "theirs"))
        credential = self.world.stranger(name)
        self.world.story.append(f"# stranger {credential['id']} {name}")
        self.auditor.sound.pop(name, None)
        if name != "theirs":  # An unused twin of an interrupted create cannot be told from it.
            self.world.project.works(credential)
