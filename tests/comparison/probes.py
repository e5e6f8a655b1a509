"""What is run in a situation.

A probe is a function that runs one or more commands on a fresh stage. Its dice are seeded, so it
makes the same choices for both versions.
"""

import random
import re

from tests.comparison.situations import MANIFEST, STATE

APPROVED = ("--auto-approve", "--allow-command")
SAMPLED_PROBES = 3  # How many run in each situation, besides those that always run.
_FAULTY_EDITS = (
    {"roles": ["Mistyped"]},
    {"secret": {"command": ["no-such-program"]}},
    {"queryEndpoints": [{"service": "mistyped"}]},
    {"name": "sandbox admin"},
)
_CONSOLE_EDITS = (
    {"name": "renamed"},
    {"state": "disabled"},
    {"expireAt": "2040-01-01T00:00:00Z"},
    {"ipAccessList": [{"source": "198.51.100.0/24"}]},
)
_POLICIES = ({"maxDeletes": 0}, {"maxLifetime": "60d"}, {"forbiddenRoles": ["Billing"]})
# How the path of each kind of read ends.
_READS = ("/keys", "/roles", "/services", "Endpoint", "-endpoints", "/activities", "-organization")

PROBES = {}
_ALWAYS = []
_WEIGHTS = {}


def always(probe):
    PROBES[probe.__name__] = probe
    _ALWAYS.append(probe.__name__)
    return probe


def sampled(weight):
    def register(probe):
        PROBES[probe.__name__] = probe
        _WEIGHTS[probe.__name__] = weight
        return probe

    return register


def choose_probes(situation):
    """Return the names of the probes for this situation."""
    dice = random.Random(f"{situation.seed} {situation.step}")
    drawn = dice.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=SAMPLED_PROBES)
    return [*_ALWAYS, *dict.fromkeys(drawn)]


def run_probe(name, stage):
    """Return the probe's transcript."""
    dice = random.Random(f"{stage.situation.seed} {stage.situation.step} {name}")
    PROBES[name](stage, dice)
    return stage.transcript


# Choices that several probes make.


def _any_handle(stage, dice):
    return dice.choice(list(stage.read_manifest()["keys"]) or ["a"])


def _any_format(dice):
    return f"--format={dice.choice(('json', 'text', 'markdown'))}"


def _any_selection(stage, dice):
    handle, other = _any_handle(stage, dice), _any_handle(stage, dice)
    selections = (
        ["--no-rotate"],
        [f"--target={handle}"],
        [f"--target={handle}", "--no-rotate"],
        [f"--replace={handle}"],
        [f"--replace={handle}", f"--target={other}"],
    )
    return dice.choice(selections)


def _vary(stage, dice):
    """Often add what a history seldom combines, such as a due rotation and a faulty edit."""
    if dice.random() < 0.45:
        stage.wait(days=dice.choice((2, 8, 31, 31, 31, 50)))
    if dice.random() < 0.25:
        _edit_a_block(stage, dice, {"state": "disabled"})
    if dice.random() < 0.3:
        _edit_a_block(stage, dice, dice.choice(_FAULTY_EDITS))
    if dice.random() < 0.2:
        _cause_drift(stage, dice)
    if dice.random() < 0.15:
        stage.cause_trouble(tokens_expired=True)
    if dice.random() < 0.06:
        stage.write_manifest({**stage.read_manifest(), "policy": dice.choice(_POLICIES)})
    if dice.random() < 0.08:
        organization = stage.servers.organization
        organization.data["quota"] = len(organization.keys) + dice.choice((0, 1))
    if dice.random() < 0.1:
        stage.servers.forbidden_read = dice.choice(_READS)


def _edit_a_block(stage, dice, fields):
    manifest = stage.read_manifest()
    if manifest["keys"]:
        manifest["keys"][_any_handle(stage, dice)].update(fields)
    stage.write_manifest(manifest)


def _cause_drift(stage, dice):
    _, *key_ids = stage.servers.organization.keys  # The first is the sandbox's admin.
    if key_ids:
        stage.edit_in_the_console(dice.choice(key_ids), dice.choice(_CONSOLE_EDITS))


def _review(stage, dice, plan):
    """Make the plan that is reviewed. Sometimes the manifest is edited after that."""
    if dice.random() < 0.7:
        return plan()
    manifest = stage.read_manifest()
    stage.write_file(MANIFEST, stage.situation.earlier_manifest)
    entry = plan()
    stage.write_manifest(manifest)
    return entry


def _whole_digest(entry):
    digest = re.search(r"\b[0-9a-f]{64}\b", entry["outputs"] + entry["stdout"])
    return digest[0] if digest else "0" * 64


# Apply, merge, rotate and check are compared in every situation.


@always
def plan(stage, dice):
    stage.keyctl("plan", "--format=json", "--detailed-exitcode")


@always
def apply(stage, dice):
    """Run the history's own apply or rotation, with its trouble, or else a plain apply."""
    situation = stage.situation
    if situation.arguments[0] in ("apply", "rotate", "revoke", "state"):
        stage.cause_trouble(**situation.trouble)
        stage.keyctl(*situation.arguments)
    else:
        stage.keyctl("apply", *APPROVED, "--format=json")


@always
def merge_plan(stage, dice):
    _vary(stage, dice)
    stage.action("plan", "pull_request", no_rotate="true", refresh="true")


@always
def rotate(stage, dice):
    _vary(stage, dice)
    stage.keyctl("rotate", *APPROVED, "--format=json")


@always
def check(stage, dice):
    stage.keyctl("check", "--format=json")


# The rest are sampled.


@sampled(weight=6)
def merge(stage, dice):
    """Review a pull request and merge it. Then approve by hand a key that was held."""
    _vary(stage, dice)
    if dice.random() < 0.8:
        inputs = {"no_rotate": "true", "refresh": "true"}
        _review(stage, dice, lambda: stage.action("plan", "pull_request", **inputs))
    stage.make_repository(state_on_a_branch=dice.random() < 0.15)
    merged = stage.action("apply", "push")
    key_digests = re.findall(r"Its digest is ([0-9a-f]{32})", merged["stdout"])
    if key_digests:
        stage.action("apply", "workflow_dispatch", digest=dice.choice(key_digests))


@sampled(weight=1)
def merge_by_whole_digest(stage, dice):
    inputs = {"no_rotate": "true", "refresh": "true"}
    reviewed = _review(stage, dice, lambda: stage.action("plan", "pull_request", **inputs))
    stage.make_repository()
    stage.action("apply", "workflow_dispatch", digest=_whole_digest(reviewed))


@sampled(weight=3)
def action_plan(stage, dice):
    _vary(stage, dice)
    switches = {name: dice.choice(("true", "false")) for name in ("no_rotate", "refresh", "strict")}
    stage.action("plan", "pull_request", **switches)


@sampled(weight=3)
def action_report(stage, dice):
    _vary(stage, dice)
    command = dice.choice(("check", "check", "check", "status", "drift"))
    stage.action(command, "schedule", check_secrets=dice.choice(("true", "false")))


@sampled(weight=1)
def action_rotation_or_leak(stage, dice):
    _vary(stage, dice)
    stage.make_repository()
    handle = _any_handle(stage, dice)
    command, inputs = dice.choice(
        (("rotate", {}), ("apply", {"replace": handle}), ("apply", {"revoke": handle}))
    )
    stage.action(command, "workflow_dispatch", **inputs)


@sampled(weight=2)
def gitlab_plan(stage, dice):
    _vary(stage, dice)
    stage.gitlab("plan", KEYCTL_STRICT=dice.choice(("true", "false")))


@sampled(weight=2)
def gitlab_job(stage, dice):
    _vary(stage, dice)
    job = dice.choice(("apply", "apply", "rotate", "replace", "revoke", "check"))
    if job == "apply":
        _review(stage, dice, lambda: stage.gitlab("plan"))
    stage.make_repository()
    handle = _any_handle(stage, dice)
    stage.gitlab(job, KEYCTL_REPLACE=handle, KEYCTL_REVOKE=handle)


@sampled(weight=5)
def untrusted_state(stage, dice):
    """keyctl does not trust a state on a branch, which anyone who can push may edit."""
    _vary(stage, dice)
    if dice.random() < 0.4:
        _cause_drift(stage, dice)
    stage.make_repository(state_on_a_branch=True)
    stage.keyctl("plan", "--format=json", *dice.choice(([], ["--no-rotate"])))
    commands = (["check", "--format=json"], ["rotate", *APPROVED], ["rotate", *APPROVED])
    stage.keyctl(*dice.choice(commands))


@sampled(weight=5)
def selected_plan(stage, dice):
    _vary(stage, dice)
    stage.keyctl("plan", _any_format(dice), *_any_selection(stage, dice))


@sampled(weight=6)
def selected_apply(stage, dice):
    _vary(stage, dice)
    selection = dice.choice(([], _any_selection(stage, dice)))
    if dice.random() < 0.3:
        selection.append(f"--allow-reenable={_any_handle(stage, dice)}")
    stage.keyctl("apply", *APPROVED, *selection)


@sampled(weight=5)
def unfinished_replacement(stage, dice):
    """A --replace fails half way. The key is often edited before the next run finds that."""
    handle = _any_handle(stage, dice)
    stage.cause_trouble(refused_method=dice.choice(("POST", "POST", "DELETE")))
    stage.keyctl("apply", *APPROVED, f"--replace={handle}", f"--target={handle}")
    stage.cause_trouble(refused_method=None)
    manifest = stage.read_manifest()
    if handle in manifest["keys"] and dice.random() < 0.6:
        manifest["keys"][handle]["ipAccessList"] = ["192.0.2.0/24"]
        stage.write_manifest(manifest)
    _vary(stage, dice)
    commands = (["rotate", *APPROVED], ["rotate", *APPROVED], ["plan", "--no-rotate"], ["check"])
    stage.keyctl(*dice.choice(commands), "--format=json")


@sampled(weight=3)
def read_only_key(stage, dice):
    stage.run_with_a_read_only_key()
    _vary(stage, dice)
    stage.keyctl(dice.choice(("plan", "plan", "check")), "--format=json")


@sampled(weight=2)
def offline_plan(stage, dice):
    _vary(stage, dice)
    selection = dice.choice(([], _any_selection(stage, dice)))
    stage.keyctl("plan", "--no-refresh", _any_format(dice), *selection)


@sampled(weight=3)
def saved_plan(stage, dice):
    """Apply a saved plan or an expected digest, perhaps after the organization has changed."""
    selection = dice.choice(([], _any_selection(stage, dice)))
    arguments = ["plan", "--format=json", "--out=plan.json", *selection]
    reviewed = _review(stage, dice, lambda: stage.keyctl(*arguments))
    meanwhile = dice.choice(("nothing", "nothing", "time passes", "a key drifts"))
    if meanwhile == "time passes":
        stage.wait(days=31)
    elif meanwhile == "a key drifts":
        _cause_drift(stage, dice)
    approval = dice.choice((["plan.json"], [f"--expect={_whole_digest(reviewed)}", *selection]))
    stage.keyctl("apply", "--allow-command", *approval)


@sampled(weight=2)
def destroy(stage, dice):
    targets = dice.choice(([], [f"--target={_any_handle(stage, dice)}"]))
    commands = (["plan", "--destroy", _any_format(dice)], ["destroy", "--auto-approve"])
    stage.keyctl(*dice.choice(commands), *targets)


@sampled(weight=3)
def revoke(stage, dice):
    _vary(stage, dice)
    key_id = dice.choice(list(stage.servers.organization.keys))
    stage.cause_trouble(refused_method=dice.choice((None, None, None, "PATCH")))
    stage.keyctl("revoke", dice.choice((key_id, _any_handle(stage, dice))), "--auto-approve")


@sampled(weight=8)
def report(stage, dice):
    _vary(stage, dice)
    commands = (
        ["check"],
        ["check", "--check-secrets", "--unmanaged=fail"],
        ["status"],
        ["status", "--check-secrets"],
        ["drift"],
        ["audit"],
    )
    stage.keyctl(*dice.choice(commands), _any_format(dice))


@sampled(weight=1)
def lost_state(stage, dice):
    stage.remove_file(STATE)
    commands = (["plan"], ["check"], ["status"], ["rotate", *APPROVED], ["import"])
    stage.keyctl(*dice.choice(commands))


@sampled(weight=1)
def python_api(stage, dice):
    stage.python_api(*dice.choice(([], [_any_handle(stage, dice)])))
