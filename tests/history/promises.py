"""keyctl's promises, judged by what consumers, the console and each run's output show.

The auditor never reads the state: a fault in keyctl's record must not excuse itself.
"""

import copy
import ipaddress
import operator
import re
from collections import defaultdict
from typing import NamedTuple

from reconciler.sandbox import KEY_SECRET
from tests.history.world import CALM, OWN, Trouble
from tests.support.destinations import LISTS
from tests.support.endpoints import TOTALS, WIDE
from tests.support.killer import KILLED
from tests.support.project import OFFICE

UUID = "[0-9a-f-]{36}"


class Job(NamedTuple):
    """A run that may change keys."""

    command: str = "apply"
    flags: tuple = ()
    replaced: tuple = ()
    targets: tuple = ()
    reenabled: tuple = ()
    trouble: Trouble = CALM
    named: tuple = ()  # The handles given to `rotate`.

    def covers(self, handle):
        if self.named:
            return handle in self.named
        return not self.targets or handle in self.targets


class Consumer(NamedTuple):
    """One that was being served when a run began."""

    handle: str
    credential: dict
    places: list  # The members of its list of destinations that were being served too.
    bound: list | None  # At which endpoints, where nothing but a rotation could change that.
    is_settled: bool  # A first key that was never used, and never recorded, is owed no overlap.


class Auditor:
    def __init__(self, world):
        self.world = world
        self.revoked = []  # Credentials that stopped working, and that nobody has allowed back.
        self.leaked = defaultdict(list)  # Credentials that a `--replace` has begun to revoke.
        self.hurried = set()  # Handles that were told to drop a key at once, since they converged.
        self.sound = {}  # The block of each handle that nothing has happened to since it converged.
        self.blocks = {}  # Each handle's blocks since it last converged: where consumers may look.
        self.lineage = defaultdict(list)  # The keys that are surely a handle's, oldest first.
        self.current = {}  # Each handle's key when it last converged.
        self.forgotten = set()  # The keys that a plan has said it leaves unmanaged.
        self.extended = {}  # The handle of each old key whose later expiry nobody has reviewed.

    def always(self):
        world = self.world
        assert {*world.touched} <= {*world.made, *world.offered}, "it changed someone else's key"
        written = "".join(world.project.output) + str(world.stored_bytes())
        world.project.output.clear()
        secrets = (KEY_SECRET, *(c["keySecret"] for c in world.credentials.values()))
        assert not [secret for secret in secrets if secret in written], "a secret leaked"
        assert not any(map(world.works, self.revoked)), "a revoked credential works again"

    def watch(self, job, run):
        """Judge one run, however it ends."""
        world = self.world
        self._read_the_manifest(job)
        ends = {
            key["id"]: key["expireAt"] for key in world.live() if world.ends_within(key, days=7)
        }
        consumers = [each for handle in world.keys if (each := self._consumer(handle))]
        leaked = {handle: self._working(handle) for handle in job.replaced}
        made, asked, stored = len(world.made), len(world.project.requests), world.stored_bytes()
        extended = self._extended_keys_to_keep(job)
        ran = run()
        for key_id, end in extended.items():
            assert key_id in world.org.keys, "rotate deleted an old key that was given more time"
            assert world.org.keys[key_id]["expireAt"] == end, "rotate undid a later expiry"
        for key_id, handle in list(world.made.items())[made:]:
            self.lineage[handle].append(key_id)
        for handle, credentials in leaked.items():
            if ran.code == 0 or self._asked_for_a_key(handle, asked):
                unsure = "".join(re.findall("made this key: .*", ran.err))  # Nobody has its secret.
                self.leaked[handle] += [c for c in credentials if c.get("id", "~") not in unsure]
        for paragraph in re.findall(r"will be forgotten\n((?: {6}.*\n)+)", ran.out):
            self.forgotten |= {*re.findall(UUID, paragraph)}
        self._consent_given(job.reenabled)
        for consumer in consumers:
            self._is_served(consumer, job, ran)
        for key in world.live() if job.command == "rotate" else ():
            end = ends.get(key["id"], "~")
            assert (key["expireAt"] or "~") <= end, "rotate gave a key more time"
        assert all(world.service.first in listed for listed in world.service.lists)
        for handle in world.places.shared:
            world.held_at("shared", handle)  # Reading it checks the neighbouring field.
        if ran.code == 0 and job.named:  # It finishes the revocations of other handles too.
            self.no_leak_is_open(list(self.leaked), "rotate HANDLE")
        elif ran.code == 0:
            self.no_leak_is_open(filter(job.covers, list(self.leaked)), job.command)
        if stored != world.stored_bytes():
            self.sound = {h: block for h, block in self.sound.items() if not job.covers(h)}
        self.always()
        return ran

    def _read_the_manifest(self, job):
        keys = self.world.keys
        for handle in [h for h in self.lineage if h not in keys and job.covers(h)]:
            if job.command == "apply":  # Its keys may now be moved, forgotten or deleted.
                del self.lineage[handle]
                self.leaked.pop(handle, None)
        for handle, block in keys.items():
            blocks = self.blocks.setdefault(handle, [])
            blocks += [] if block in blocks else [copy.deepcopy(block)]
            at_once = block.get("rotation", {}).get("overlap") == "0s"
            if handle in job.replaced or at_once or any("hashData" in b for b in blocks):
                self.hurried.add(handle)

    def _extended_keys_to_keep(self, job):
        """Return the expiry of each old key that was given more time, if this run must leave it.

        Any apply may be the review of that drift. A key that has stopped working is owed nothing,
        and neither is one whose handle was told to drop its keys at once.
        """
        world = self.world
        if job.command == "apply":
            self.extended.clear()
        return {
            key_id: world.org.keys[key_id]["expireAt"]
            for key_id, handle in self.extended.items()
            if handle not in self.hurried and world.works(world.credentials[key_id])
        }

    def _asked_for_a_key(self, handle, since):
        name = self.world.keys[handle].get("name", handle)
        creates = (r for r in self.world.project.writes(since) if r.path.endswith("/keys"))
        return any(f'"name": "{name}"'.encode() in request.body for request in creates)

    def keys_of(self, handle):
        return [self.world.org.keys[i] for i in self.lineage[handle] if i in self.world.org.keys]

    def keys_of_others(self, handle, *, current):
        """Return the live keys that are neither this handle's current key nor its earlier keys.

        `lineage` drops a handle when an apply begins to remove it. If that apply dies and the
        handle is declared again, it still has the keys that were made for it and bear its name.
        """
        others = []
        for key in self.world.live():
            was_made_for_handle = self.world.made.get(key["id"]) == handle
            has_stayed = key["name"] == current["name"] and key["id"] not in self.forgotten
            if key not in self.keys_of(handle) and not (was_made_for_handle and has_stayed):
                others.append(key)
        return others

    def has_successor(self, key_id):
        """Whether a later key was made for this key's handle, or for the handle it has moved to."""
        if any(key_id in key_ids[:-1] for key_ids in self.lineage.values()):
            return True

        for handle, block in self.world.keys.items():
            has_moved_here = self.current.get(block.get("movedFrom")) == key_id
            if has_moved_here and set(self.lineage.get(handle, ())) - {key_id}:
                return True
        return False

    def _working(self, handle):
        return list(filter(self.world.works, map(self.world.credential_of, self.keys_of(handle))))

    def no_leak_is_open(self, handles, command):
        """For a run that exited with 0."""
        for handle in handles:
            leaked = self.leaked.pop(handle)
            assert not any(map(self.world.works, leaked)), f"{command} passed a leaked key"
            self.revoked += [credential for credential in leaked if "id" in credential]

    def _consent_given(self, handles):
        def is_allowed(credential):
            key = self.world.key_of(credential)
            return self.world.works(credential) and key["name"].split()[0] in handles

        self.revoked = [credential for credential in self.revoked if not is_allowed(credential)]

    # No outage.

    def _within_reach(self, handle):
        return [self.world.held(handle, block) for block in self.blocks[handle]]

    def _consumer(self, handle):
        """It is owed service if the newest key that the handle was given reached it, and works."""
        world, blocks, block = self.world, self.blocks[handle], self.world.keys[handle]
        if block.get("state") == "disabled" or any("movedFrom" in each for each in blocks[1:]):
            return None
        order = list(world.made)
        generated = [c for c in self._within_reach(handle) if c and "hashData" not in block]
        newest = max(generated, key=lambda c: order.index(self._id(c) or order[0]), default=None)
        credential = block["hashData"] if blocks == [block] and "hashData" in block else newest
        if not world.works(credential) or world.key_of(credential) not in self.keys_of(handle):
            return None
        key = world.key_of(credential)
        if any("expireAfter" in each for each in blocks) and world.ends_within(key, minutes=5):
            return None
        if len(blocks) > 1 and world.ends_within(key, days=7):
            return None  # It may be an old key whose successor went elsewhere, and is gone.
        is_unedited = blocks == [block]
        kinds = (
            LISTS.get(block.get("secret"), ()) if is_unedited and "hashData" not in block else ()
        )
        return Consumer(
            handle,
            credential,
            [kind for kind in kinds if world.works(world.held_at(kind, handle))],
            self._bindings(credential) if is_unedited and "queryEndpoints" not in block else None,
            handle in self.current or "usedAt" in key,
        )

    def _id(self, credential):
        """Of a generated credential, even one whose key is gone."""
        found = self.world.credentials.items()
        return next((i for i, c in found if c["keySecret"] == credential["keySecret"]), None)

    def _bindings(self, credential):
        key = self.world.key_of(credential)
        return [bool(key) and key["id"] in listed for listed in self.world.service.lists]

    def _is_served(self, consumer, job, ran):
        world, handle = self.world, consumer.handle
        if re.search(rf"{handle}: the new expiry, \S+ has passed", ran.err):
            return
        assert any(map(world.works, self._within_reach(handle))), f"{handle} has an outage"
        if handle not in self.hurried and len(self.blocks[handle]) == 1 and consumer.is_settled:
            assert world.works(consumer.credential), f"the old key of {handle} got no overlap"
        for kind in consumer.places:
            held = world.held_at(kind, handle)
            # GitHub takes one secret at a time, so a run that is cut short can part the two.
            was_cut_short = ran.code == KILLED or (job.trouble.suspended_at and ran.code)
            is_torn = (
                kind == "github" and was_cut_short and self._id(held) and not world.key_of(held)
            )
            assert is_torn or world.works(held), f"{kind} of {handle} is locked out"
        if re.search("[Bb]ind (them|it)", ran.err) or (job.trouble.faults and ran.code == KILLED):
            return  # A revocation goes on without its bindings, and says so.
        if consumer.bound and world.key_of(held := world.held(handle)):
            lost = any(map(operator.gt, consumer.bound, self._bindings(held)))
            assert not lost, f"{handle} lost a binding"

    # Convergence.

    def untroubled(self):
        """The live key of each handle that has no trouble of its own."""
        world = self.world
        if world.run("validate").code:
            return {}
        return {
            handle: world.org.keys[self.current[handle]]
            for handle, block in self.sound.items()
            if world.keys.get(handle) == block and "hashData" not in block
        }

    def touched_in_the_console(self, key):
        handles = {h for h, ids in self.lineage.items() if key["id"] in ids} | {key["name"][0]}
        self.sound = {h: block for h, block in self.sound.items() if h not in handles}

    def converged(self, ran, again):
        """After an apply of everything that succeeded, with a list that did not lag."""
        world = self.world
        self.current = {handle: self._declared_key(handle)["id"] for handle in world.keys}
        for handle, block in world.keys.items():
            if self.current[handle] not in self.lineage[handle]:
                self.lineage[handle].append(self.current[handle])
            self._matches(handle, block, world.org.keys[self.current[handle]])
        for key in world.live():
            if key["id"] in world.made.keys() - self.current.values() - self.forgotten:
                self._is_on_its_way_out(key, ran)
        mark, stored = len(world.project.requests), world.stored_bytes()
        second = again()
        assert second.code == 0, "it did not converge"
        if OWN not in world.keys:  # Else this run may be the first with the new key.
            assert "No changes" in second.out, "it did not converge"
            assert (world.project.writes(mark), world.stored_bytes()) == ([], stored)
        self.hurried.clear()
        self.sound = copy.deepcopy(world.keys)
        self.blocks = {handle: [copy.deepcopy(block)] for handle, block in world.keys.items()}

    def _declared_key(self, handle):
        world = self.world
        name, managed = world.keys[handle].get("name", handle), {*world.made, *world.offered}
        named = [key for key in world.live() if key["name"] == name and key["id"] in managed]
        assert named, f"{handle} has no key"
        held, imported = world.key_of(world.held(handle)), world.keys[handle].get("importId")

        def rank(key):
            is_in_overlap = (
                world.ends_within(key, days=7) and "expireAfter" not in world.keys[handle]
            )
            is_given_up = key["id"] in self.forgotten and imported not in (None, key["id"])
            return not is_in_overlap, not is_given_up, key is held, key["id"] not in self.forgotten

        return max(reversed(named), key=rank)

    def _is_on_its_way_out(self, key, ran):
        awaits_a_run = key["name"] == OWN and "authenticates with the new key" in ran.text
        is_named = f"UUID {key['id']}), but " in ran.err
        assert self.world.ends_within(key, days=7) or awaits_a_run or is_named, "a stray key"
        # An old key that ended under its consumers may be kept for a week, as evidence of that.
        ended_long_ago = self.world.ends_within(key, days=-8)
        assert not ended_long_ago or awaits_a_run or is_named, "an expired key is kept too long"

    def _matches(self, handle, block, key):
        world = self.world
        assert key["state"] == block.get("state", "enabled")
        roles = {role["roleName"] for role in world.org.show(key)["assignedRoles"]}
        assert roles == {*block.get("roles", ["Member"])}
        sources = {str(ipaddress.ip_network(s)) for s in block.get("ipAccessList", OFFICE)}
        assert {entry["source"] for entry in key["ipAccessList"]} == sources
        assert bool(key["expireAt"]) == ("expireAfter" in block)
        if "hashData" in block or key["id"] not in world.offered:
            assert world.key_of(world.held(handle)) is key, f"the secret of {handle} is lost"
            for kind in () if "hashData" in block else LISTS.get(block.get("secret"), ()):
                assert world.key_of(world.held_at(kind, handle)) is key, f"{kind} lacks {handle}"
        for each in self.keys_of(handle):
            if block.get("state") == "disabled":
                assert each["state"] == "disabled", f"an old key of {handle} is still enabled"
            if isinstance(declared := block.get("queryEndpoints"), list):
                wanted = [WIDE in declared, TOTALS in declared]
                bound = [each["id"] in listed for listed in world.service.lists]
                assert each is not key or bound == wanted
                assert not any(map(operator.gt, bound, wanted)), "an old key stays bound"
