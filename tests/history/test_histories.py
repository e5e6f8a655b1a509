"""Plays whole histories of a team with keyctl, and checks the promises after every step.

KEYCTL_HISTORIES sets how many are played; `make faults` plays 10,000.
"""

import json
import os
import re
import sys
from datetime import datetime, timedelta

import pytest
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from tests.history import remedies
from tests.history.promises import Auditor
from tests.history.world import World, owned
from tests.support.destinations import LISTS
from tests.support.endpoints import TOTALS, WIDE
from tests.support.killer import KILLED
from tests.support.project import FAULTS

HISTORIES, PER_SEED = int(os.environ.get("KEYCTL_HISTORIES", "50")), 25
FLAGS = ("--auto-approve", "--allow-command", "--parallelism=1")

HANDLE = st.sampled_from("abc")
VALUES = {
    "name": [None, "second"],
    "roles": [None, ["Billing"], ["Member", "Billing"], ["Mistyped"]],
    "state": [None, "disabled"],
    "ipAccessList": [None, ["10.0.0.0/8"], ["203.0.113.7"]],
    "expireAfter": [None, "45d", "400d"],
    "preventDestroy": [None, True],
    "secret": [None, "age", "command", "broken", *LISTS],
    "hashData": [None, 1, 2],
    "queryEndpoints": [None, [WIDE], [WIDE, TOTALS], "ignore"],
    "rotation": [None, {"every": "30d"}, {"every": "30d", "overlap": "0s"}, {"overlap": "7d"}],
}
FIELD = st.sampled_from([(name, value) for name, values in VALUES.items() for value in values])
EDIT = st.one_of(
    st.tuples(st.just("set"), HANDLE, FIELD),
    st.tuples(
        st.just("set"), HANDLE, FIELD.filter(lambda field: field[0] in ("secret", "hashData"))
    ),
    st.tuples(st.just("trigger"), HANDLE, st.sampled_from("123")),
    st.tuples(st.sampled_from(("remove", "move", "import", "forget")), HANDLE, HANDLE),
)
TROUBLE = st.fixed_dictionaries(
    {
        "killed_at": st.none() | st.sampled_from(range(7, 60)),
        "faults": st.just(()) | st.lists(st.sampled_from([None] * 7 + [*FAULTS]), min_size=12),
        "lagging": st.booleans(),
        "late_404": st.booleans(),
        "down": st.booleans(),
    }
)
KILL = st.fixed_dictionaries({"killed_at": st.sampled_from(range(9, 44))})
CUTS = ("disable", "expire", "empty its list", "take its roles", "delete")
WAITS = ({"seconds": 20}, {"hours": 2}, {"hours": 25}, {"days": 31})


def keys_of(state, handle):
    records = (
        state["keys"].get(handle, {}),
        state.get("pending", {}).get(handle, {}).get("key", {}),
    )
    old = {key_id for key_id, old in state.get("oldKeys", {}).items() if old["handle"] == handle}
    return old | {record.get("id") for record in records}


class History(RuleBasedStateMachine):
    def __init__(self, vault, github):
        super().__init__()
        self.world = World(vault, github)
        self.auditor = Auditor(self.world)
        self.reviewed = None

    def edit(self, verb, handle, detail):
        world, keys = self.world, self.world.keys
        if verb == "remove":
            keys.pop(handle, None)
        elif verb == "forget":
            if "hashData" not in keys.pop(
                handle, {}
            ):  # Its credential could not be declared again.
                world.forget.add(handle)
        elif verb == "move":
            if handle in keys and detail not in keys:
                keys[detail] = {**keys.pop(handle), "movedFrom": handle}
                keys[detail].pop("name", None)
                keys[detail].pop("hashData", None)
        elif verb == "import":
            keys[handle] = {"importId": world.stranger(f"console {handle}")["id"]}
        elif verb == "trigger":
            block = keys.setdefault(handle, {})
            block["rotation"] = {**block.get("rotation", {}), "trigger": detail}
        else:
            name, value = detail
            block = keys.setdefault(handle, {})
            block.pop(name, None)
            if value is not None:
                special = {"name": f"{handle} {value}", "hashData": owned(handle, int(value == 2))}
                block[name] = special.get(name, value)

    def apply(self, *flags, command="apply", replaced=(), targets=(), **trouble):
        world, auditor = self.world, self.auditor
        served, before = auditor.before_run(replaced), world.state()
        flags += (*(f"--replace={h}" for h in replaced), *(f"--target={h}" for h in targets))
        ran = world.run(command, *FLAGS, *flags, **trouble)
        for handle in world.forget - world.keys.keys() - world.state()["keys"].keys():
            world.forgotten |= keys_of(before, handle)
            auditor.blocks.pop(handle, None)
        auditor.consent_given([flag.partition("=")[2] for flag in flags if "reenable" in flag])
        if trouble.get("faults") and (
            ran.code == KILLED or re.search("[Bb]ind (them|it)", ran.err)
        ):
            auditor.bound.clear()  # A revocation goes on without its bindings, and says so.
        auditor.after_run(served)
        auditor.always()
        if ran.code != 1 or before != world.state():
            touched = targets or list(auditor.sound)
            auditor.sound = {h: block for h, block in auditor.sound.items() if h not in touched}
        is_whole = command == "apply" and not targets and "--no-rotate" not in flags
        if ran.code == 0 and is_whole and not trouble.get("lagging"):
            auditor.converged(ran)
        return ran

    def converge(self):
        """Apply until it succeeds, following each remedy that keyctl gives."""
        flags, later = [], []
        for _ in range(20):
            ran = self.apply(*flags)
            remedy = remedies.follow(self.world, self.auditor, ran.err)
            assert ran.code == 0 or remedy is not None, "a refusal has no remedy"
            if isinstance(remedy, remedies.Detour):
                later = later or [remedy.keys]
            elif remedy is not None:
                flags += remedy
            elif later:
                self.world.keys = later.pop()
            else:
                return
        raise AssertionError("the remedies lead nowhere")

    @initialize(edits=st.lists(EDIT, max_size=3), kind=st.sampled_from(("folder", *LISTS)))
    def start(self, edits, kind):
        self.world.keys = {"a": {"rotation": {"every": "30d"}, "secret": kind}, "b": {}}
        for edit in edits:
            self.edit(*edit)
        self.apply()
        self.someone_binds_a_key("a")

    @rule(handle=HANDLE)
    def someone_binds_a_key(self, handle):
        world, block = self.world, self.auditor.sound.get(handle)
        if block is not None and block == world.keys.get(handle) and "queryEndpoints" not in block:
            key_id = world.state()["keys"][handle]["id"]
            if key_id not in world.service.lists[0]:
                world.story.append(f"# bind {key_id}")
                world.service.bind(key_id)

    @rule(edit=EDIT)
    def edit_the_manifest(self, edit):
        self.edit(*edit)

    @rule(edits=st.lists(EDIT, max_size=2), trouble=st.just({}) | TROUBLE)
    def merge(self, edits, trouble):
        for edit in edits:
            self.edit(*edit)
        self.apply(**trouble)

    @rule(edit=EDIT, trouble=KILL, action=st.sampled_from((None, None, "use", "rename", *CUTS)))
    def merge_and_die(self, edit, trouble, action):
        self.edit(*edit)
        self.apply(**trouble)
        if action:
            self.in_the_console(action, 0)

    @rule(handle=HANDLE, trouble=st.just({}) | TROUBLE)
    def replace(self, handle, trouble):
        self.apply(replaced=[handle] if handle in self.world.keys else [], **trouble)

    @rule(handle=HANDLE, trouble=st.sampled_from(({}, {"down": True})) | KILL | TROUBLE)
    def change_the_trigger(self, handle, trouble):
        self.edit("trigger", handle, str(len(self.world.story)))
        self.apply(**trouble)

    @rule(
        edits=st.lists(EDIT, max_size=1),
        days=st.sampled_from((0, 2, 31, 31)),
        trouble=st.just({}) | TROUBLE,
    )
    def nightly_rotation(self, edits, days, trouble):
        world = self.world
        for edit in edits:
            self.edit(*edit)
        world.wait(days=days)
        due = {
            handle: key["id"]
            for handle, key in self.auditor.untroubled().items()
            if "every" in world.keys[handle].get("rotation", {})
            if world.now - datetime.fromisoformat(key["createdAt"]) > timedelta(days=30)
        }
        before, settings = world.state(), self._settings()
        self.apply(command="rotate", **trouble)
        for handle, now in self._settings().items():
            begun = handle in before.get("pending", {})
            assert begun or now == settings.get(handle), "rotate applied an edit or undid drift"
        for handle, key_id in () if trouble else due.items():
            assert world.state()["keys"][handle]["id"] != key_id, "another key stopped a rotation"

    def _settings(self):
        ids = {handle: record["id"] for handle, record in self.world.state()["keys"].items()}
        live = {h: self.world.org.keys.get(key_id) for h, key_id in ids.items()}
        fields = ("name", "state", "assignedRoleIds", "ipAccessList")
        return {h: key and [str(key[field]) for field in fields] for h, key in live.items()}

    @rule(edit=EDIT, handle=HANDLE, by_pull_request=st.booleans())
    def answer_a_leak(self, edit, handle, by_pull_request):
        world = self.world
        self.edit(*edit)
        leaked = self.auditor.untroubled().get(handle)
        if not leaked or world.keys[handle].get("preventDestroy"):
            return
        credential, others = self._credential(leaked), self._settings()
        if by_pull_request:
            self._cut_off("disable", leaked)
            self.edit("trigger", handle, f"leak {len(world.story)}")
        ran = self.apply(targets=[handle], replaced=[] if by_pull_request else [handle])
        assert (ran.code, world.works(credential)) == (0, False), "another key stopped a revocation"
        assert {**self._settings(), handle: None} == {**others, handle: None}

    @rule(
        edits=st.lists(EDIT, max_size=2), handle=st.none() | HANDLE, trouble=st.just({}) | TROUBLE
    )
    def merge_a_part(self, edits, handle, trouble):
        for edit in edits:
            self.edit(*edit)
        self.apply("--no-rotate", targets=[handle] if handle else [], **trouble)

    @rule()
    def mend(self):
        self.converge()

    def _planned(self):
        ran = self.world.run("plan", "--format=json")
        plan = json.loads(ran.out) if ran.code == 0 else {"digest": None, "changes": []}
        leading = {change["handle"] for change in plan["changes"] if not change["oldKey"]}
        changes = [c for c in plan["changes"] if not (c["oldKey"] and c["handle"] in leading)]
        return plan["digest"], [(c["handle"], c["action"], c["fields"]) for c in changes]

    @rule(edit=EDIT)
    def review_or_apply_what_was_reviewed(self, edit):
        if self.reviewed and self.reviewed[0]:
            (digest, changes), due = self.reviewed, self._planned()
            ran = self.apply(f"--expect={digest}")
            assert ran.code == 1 or due[1] == changes, "it applied what was not reviewed"
        self.edit(*edit)
        self.reviewed = self._planned()

    @rule(duration=st.sampled_from(WAITS))
    def time_passes(self, duration):
        self.world.wait(**duration)

    @rule(
        action=st.sampled_from(("use", "rename", *CUTS)),
        age=st.integers(0, 3),
    )
    def in_the_console(self, action, age):
        world = self.world
        if not (live := world.live()[::-1]):
            return
        key = live[age % len(live)]
        credential = self._credential(key)
        world.story.append(f"# {action} {key['id']} {key['name']}")
        if action == "use":
            world.project.works(credential)
            return
        state = world.state()
        self.auditor.sound = {
            h: block
            for h, block in self.auditor.sound.items()
            if key["id"] not in keys_of(state, h)
        }
        if action == "rename":
            world.org.update(key["id"], {"name": f"renamed {key['id'][:4]}"})
        else:
            self._cut_off(action, key)

    def _cut_off(self, how, key):
        world, credential = self.world, self._credential(key)
        # Of a key that is deleted before keyctl has seen it, no trace is left.
        traceless = how == "delete" and key["id"] not in json.dumps(world.state())
        if world.works(credential) and not traceless:
            self.auditor.revoked.append(credential)
        if how == "delete":
            world.org.delete(key["id"])
            return
        if how == "take its roles" and key["id"] not in json.dumps(world.state()):
            how = "disable"  # With its name changed too, nothing would show whose key it is.
        edits = {
            "disable": {"state": "disabled"},
            "expire": {"expireAt": (world.now + timedelta(seconds=1)).isoformat()},
            "empty its list": {"ipAccessList": []},
            "take its roles": {"assignedRoleIds": []},
        }
        world.org.update(key["id"], edits[how])
        world.wait(seconds=2)

    def _credential(self, key):
        known = [owned(handle, n) for handle in "abc" for n in (0, 1)]
        found = (c for c in known if self.world.key_of(c) is key)
        return self.world.credentials.get(key["id"]) or next(found)

    @rule(name=st.sampled_from(("a", "b", "theirs")))
    def someone_else_makes_a_key(self, name):
        credential = self.world.stranger(name)
        if name != "theirs":  # An unused twin of an interrupted create cannot be told from it.
            self.world.project.works(credential)

    @invariant()
    def the_promises_hold(self):
        self.auditor.always()

    def teardown(self):
        try:
            if sys.exception() is None:
                self.world.wait(seconds=20)
                self.converge()
        finally:
            note("\n".join(self.world.story))
            self.world.close()


@pytest.mark.parametrize("number", range(HISTORIES // PER_SEED))
def test_the_promises_hold_through_any_history(number, vault, github):
    options = settings(
        max_examples=PER_SEED,
        stateful_step_count=10,
        database=None,
        deadline=None,
        phases=[Phase.generate],  # A history is short, and its story is printed.
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(lambda: History(vault, github)), settings=options)
