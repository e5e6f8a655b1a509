"""What the manifest's Git repository says of a run. Outside one, it says nothing."""

import os
from collections.abc import Iterator
from contextlib import suppress

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import sanitize
from reconciler.model.changes import Delete, Import
from reconciler.model.destination import Destination
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.environments import Environment
from reconciler.plans.plan import Plan

_DEFAULTS = [f"refs/remotes/origin/{name}" for name in ("HEAD", "main", "master")]


def merged_key_ids(environment: Environment, state: State) -> frozenset[str]:
    """The keys whose files were waiting, and are now in the checkout and on the main branch."""
    if not (
        waiting := {h: record for h, record in state.current_keys().items() if record.pending_merge}
    ):
        return frozenset()
    from reconciler.system.branch import Branch

    git, pipeline, contexts = environment.git, environment.pipeline, environment.delivery_contexts()
    try:
        tip = Branch(git, pipeline.branch if pipeline else "HEAD").tip()
    except KeyctlError:  # They go on waiting, which holds up no other key.
        return frozenset()

    def has_arrived(handle: str, record: KeyRecord, destination: Destination) -> bool:
        context = contexts.for_handle(handle)
        if not (record.receipt and (file := destination.committed_file(context))):
            return True
        path, stamp = os.path.realpath(file), record.receipt.stamp_at(destination.label)
        is_here = destination.has_stamp(context, stamp or "")
        return is_here and git("hash-object", path) in git("ls-tree", tip or "", "--", path)

    found = set()
    for handle, record in waiting.items():
        with suppress(KeyctlError):
            if all(has_arrived(handle, record, each) for each in record.destinations):
                found.add(record.id)
    return frozenset(found)


def warn_if_behind(environment: Environment) -> Iterator[Diagnostic]:
    """By what was last fetched, so it costs no request."""
    git, files = environment.git, (str(environment.file), environment.committed_state_file())
    fetched = git.ask("for-each-ref", "--format=%(refname:lstrip=2)", *_DEFAULTS) or ""
    main = fetched.partition("\n")[0]
    for file in filter(None, files) if main and not environment.pipeline else ():
        path = os.path.realpath(file)
        is_newer_there = git.ask("rev-list", "-1", f"HEAD..{main}", "--", path)
        if is_newer_there and git.ask("diff", "--name-only", main, "--", path):
            yield warning(
                f"{sanitize(file)} is behind {main}, so this may undo later work. Pull first."
            )


def other_managers(environment: Environment, key_ids: set[str]) -> Iterator[tuple[str, str]]:
    """Each other manifest or state in the repository that names one of these keys, and the key."""
    git, own_branch = environment.git, (environment.backend or "").replace("git:", "keyctl-state/")
    root = git.ask("rev-parse", "--show-toplevel") if key_ids else None
    if root is None:
        return
    if environment.keeps_state_on_branch:
        every = "+refs/heads/keyctl-state/*:refs/remotes/origin/keyctl-state/*"
        git.ask("fetch", "--quiet", "--no-tags", "--no-write-fetch-head", "origin", every)
    listed = git("for-each-ref", "--format=%(refname:short)", "refs/remotes/origin/keyctl-state")
    branches = [name for name in listed.split() if name != f"origin/{own_branch}"]
    files = (environment.file, environment.local_state, environment.committed_state_file())
    own = {os.path.relpath(os.path.realpath(file), root) for file in files if file}
    for name, key_id in (
        *git.mentions(key_ids),
        *(git.mentions(key_ids, *branches) if branches else ()),
    ):
        if name not in own:
            yield name, key_id


def warn_about_shared_keys(environment: Environment, plan: Plan) -> Iterator[Diagnostic]:
    """For the changes at which a second manager does harm: the import, and the delete."""
    changes = (change for change in plan.changes if isinstance(change, Import | Delete))
    handles = {
        key.id: change.handle for change in changes if (key := change.before or change.after)
    }
    for name, key_id in sorted({*other_managers(environment, {*handles})}):
        yield warning(
            f"{handles[key_id]}: key {key_id} is also in {sanitize(name)}, and either side would "
            "rotate or delete it. To hand it over, the side that gives it up lists it in `forget`."
        )
