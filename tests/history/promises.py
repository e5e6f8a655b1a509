"""keyctl's promises, as a consumer and an auditor can check them."""

import copy
import ipaddress
import operator
from datetime import datetime

from reconciler.sandbox import KEY_SECRET
from tests.support.destinations import LISTS
from tests.support.endpoints import TOTALS, WIDE
from tests.support.project import OFFICE


class Auditor:
    def __init__(self, world):
        self.world = world
        self.revoked = []  # Credentials that someone cut off, and nobody has allowed back.
        self.hurried = set()  # Handles that were told to drop a key at once, since they converged.
        self.sound = {}  # The block of each handle that nothing has happened to since it converged.
        self.bound = {}  # Where each unedited handle's key was bound before this run.
        self.members = []  # The members of lists whose consumers are being served.
        self.blocks = {}  # Each handle's blocks since it last converged: where consumers may look.

    def always(self):
        world = self.world
        assert {*world.touched} <= world.made | world.offered, "it changed someone else's key"
        written = "".join(world.project.output) + str(world.project.state_bytes())
        world.project.output.clear()
        secrets = (KEY_SECRET, *(c["keySecret"] for c in world.credentials.values()))
        assert not [secret for secret in secrets if secret in written], "a secret leaked"
        assert not any(map(world.works, self.revoked)), "a revoked credential works again"

    def before_run(self, replaced=()):
        """What each consumer that is owed service has now."""
        world, served = self.world, {}
        self.members = []
        for handle, block in world.keys.items():
            blocks = self.blocks.setdefault(handle, [])
            blocks += [] if block in blocks else [copy.deepcopy(block)]
            at_once = block.get("rotation", {}).get("overlap") == "0s"
            if handle in replaced or at_once or any("hashData" in b for b in blocks):
                self.hurried.add(handle)
            if block.get("state") != "disabled" and "movedFrom" not in block:
                served[handle] = [c for c in self._within_reach(handle) if self._serves(c, handle)]
                kinds = LISTS.get(block.get("secret"), ()) if blocks == [block] else ()
                self.members += [
                    (kind, handle)
                    for kind in kinds
                    if self._serves(world.held_at(kind, handle), handle)
                ]
        self.bound = {
            handle: self._bindings(had[0])
            for handle, had in served.items()
            if had and len(self.blocks[handle]) == 1
            if self.blocks[handle][0].get("queryEndpoints") is None
        }
        return served

    def _bindings(self, credential):
        key = self.world.key_of(credential)
        return [bool(key) and key["id"] in listed for listed in self.world.service.lists]

    def _within_reach(self, handle):
        return [self.world.held(handle, block) for block in self.blocks[handle]]

    def _serves(self, credential, handle):
        """Whether it works, and is a key that the state has in service for this handle."""
        world = self.world
        if not world.works(credential):
            return False
        state, key_id = world.state(), world.key_of(credential)["id"]
        old = state.get("oldKeys", {}).get(key_id)
        if old:
            return old["handle"] == handle and old["until"] is None and handle in state["keys"]
        pending = state.get("pending", {}).get(handle, {}).get("key", {})
        return key_id in (state["keys"].get(handle, {}).get("id"), pending.get("id"))

    def after_run(self, served):
        """No outage, however the run ended."""
        world = self.world
        self._each_member_serves(served)
        assert all(world.service.first in listed for listed in world.service.lists)
        for handle, had in self.bound.items():
            now = self._bindings(world.held(handle))
            is_current = world.key_of(world.held(handle)) is not None
            assert not (is_current and any(map(operator.gt, had, now))), f"{handle} lost a binding"
        for handle, had in served.items():
            if not had or self._past_its_lifetime(handle, had):
                continue
            assert any(map(world.works, self._within_reach(handle))), f"{handle} has an outage"
            if handle not in self.hurried and len(self.blocks[handle]) == len(had) == 1:
                assert world.works(had[0]), f"the old key of {handle} got no overlap"

    def _each_member_serves(self, served):
        """A delivery that is partly done locks out no destination's consumer."""
        world, state = self.world, self.world.state()
        for kind, handle in self.members:
            # GitHub takes one secret at a time, so a kill can part a key ID from its secret.
            is_torn = kind == "github" and world.key_of(world.held_at(kind, handle)) is None
            unfinished = handle in state.get("pending", {}) or "unfinished" in str(state)
            exempt = "hashData" in world.keys[handle] or self._past_its_lifetime(
                handle, served[handle]
            )
            if not (exempt or (is_torn and unfinished)):
                assert world.works(world.held_at(kind, handle)), f"{kind} of {handle} is locked out"
        for handle in world.places.shared:
            world.held_at("shared", handle)  # Reading it checks the neighbouring field.

    def _past_its_lifetime(self, handle, had):
        return "expireAfter" in self.world.keys[handle] and any(
            key and key["expireAt"] and datetime.fromisoformat(key["expireAt"]) <= self.world.now
            for key in map(self.world.key_of, had)
        )

    def consent_given(self, handles):
        """What these handles' consumers hold may work again."""
        world = self.world
        allowed = [world.key_of(world.held(h)) for h in handles if h in world.keys]
        ids = [world.state()["keys"].get(handle, {}).get("id") for handle in handles]
        allowed += [world.org.keys.get(key_id) for key_id in ids]
        self.revoked = [
            c for c in self.revoked if not (world.works(c) and world.key_of(c) in allowed)
        ]

    def untroubled(self):
        """The live key of each handle that has no trouble of its own."""
        world = self.world
        if world.run("validate").code:
            return {}
        state = world.state()
        return {
            handle: world.org.keys[state["keys"][handle]["id"]]
            for handle, block in self.sound.items()
            if world.keys.get(handle) == block and "hashData" not in block
        }

    def converged(self, ran):
        """After an apply that succeeded, with a list that did not lag."""
        world, state = self.world, self.world.state()
        assert state["keys"].keys() == world.keys.keys()
        assert "pending" not in state
        old = state.get("oldKeys", {})
        recorded = {record["id"] for record in state["keys"].values()} | old.keys()
        assert recorded <= world.org.keys.keys(), "a recorded key is gone"
        strays = [
            k["id"] for k in world.live() if k["id"] in world.made - recorded - world.forgotten
        ]
        assert [key_id for key_id in strays if key_id not in ran.err] == [], "a stray key"
        for key_id, entry in old.items():
            assert world.org.keys[key_id]["expireAt"], "an old key has no end"
            if world.keys[entry["handle"]].get("state") == "disabled":
                assert world.org.keys[key_id]["state"] == "disabled"
        for handle, block in world.keys.items():
            self._matches(handle, block, world.org.keys[state["keys"][handle]["id"]])
        mark = len(world.project.requests)
        again = world.run("apply", "--auto-approve")
        assert (again.code, "No changes" in again.out) == (0, True), "it did not converge"
        assert (world.project.writes(mark), world.state()) == ([], state)
        self.hurried.clear()
        self.sound = copy.deepcopy(world.keys)
        self.blocks = {handle: [copy.deepcopy(block)] for handle, block in world.keys.items()}

    def _matches(self, handle, block, key):
        world = self.world
        assert key["name"] == block.get("name", handle)
        assert key["state"] == block.get("state", "enabled")
        roles = {role["roleName"] for role in world.org.show(key)["assignedRoles"]}
        assert roles == {*block.get("roles", ["Member"])}
        sources = {str(ipaddress.ip_network(s)) for s in block.get("ipAccessList", OFFICE)}
        assert {entry["source"] for entry in key["ipAccessList"]} == sources
        assert bool(key["expireAt"]) == ("expireAfter" in block)
        if isinstance(declared := block.get("queryEndpoints"), list):
            bound = [key["id"] in listed for listed in world.service.lists]
            assert bound == [WIDE in declared, TOTALS in declared]
        if "hashData" in block or key["id"] not in world.offered:
            assert world.key_of(world.held(handle)) is key, f"the secret of {handle} is lost"
            for kind in () if "hashData" in block else LISTS.get(block.get("secret"), ()):
                assert world.key_of(world.held_at(kind, handle)) is key, f"{kind} lacks {handle}"
