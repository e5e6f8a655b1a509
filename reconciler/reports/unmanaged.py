"""What to advise about a live key that no manifest in the repository manages."""

import glob
from collections.abc import Collection

from reconciler.core.text import quote_all, short_list
from reconciler.model.manifest import Manifest
from reconciler.remedies.advisor import Advisor


def unmanaged_key_remedy(name: str, advisor: Advisor, *, is_running_key: bool) -> str:
    """Tell the user what to do about a key that exists in the organization but not in the manifest.

    `is_running_key` says whether this run of keyctl logged in with that key.
    """
    manifest = advisor.manifest
    how_to_import = (
        f"copy its block from the output of {advisor.command('import')} into the manifest"
    )
    if is_running_key:
        return (
            f"keyctl runs with this key, so it must keep working. To manage it, {how_to_import}. "
            f"Otherwise, {how_to_exclude(manifest, name)}."
        )

    remedy = (
        "First find out whether another team manages this key. If so, "
        f"{how_to_exclude(manifest, name)}. If it is yours, {how_to_import}."
    )
    if name in manifest.forget:
        # The user probably told keyctl to stop managing this key, but to leave it working.
        return remedy
    return f"{remedy} {_advise_on_unclaimed_key(manifest.forget)}"


def _advise_on_unclaimed_key(forgotten_handles: Collection[str]) -> str:
    """Tell the user to disable a key that nobody claims, unless the key may still be needed.

    `forgotten_handles` are the manifest entries whose keys keyctl gave up, but left working.
    """
    # CI jobs log in with different keys, so another keyctl job may depend on this key.
    advice = "If nobody claims it and no keyctl job runs with it, disable it in the console"
    if not forgotten_handles:
        return f"{advice}, and later delete it."

    # keyctl cannot tell whether the key belonged to one of these entries, so the user must check.
    handles = short_list(sorted(forgotten_handles))
    return f"{advice}, unless it is a key that the manifest gave up with `forget` ({handles})."


def how_to_exclude(manifest: Manifest, name: str) -> str:
    """Tell the user how to make keyctl ignore another team's key, in a clause with no full stop.

    The manifest's `scope` is a list of patterns for the names of the keys that keyctl watches. A
    pattern that starts with "!" excludes the keys that match it.
    """
    # If one of the manifest's own keys has this name, the pattern would exclude that key too.
    if any(key.name == name for key in manifest.keys.values()):
        return (
            "ask its team to rename it, because `scope` cannot tell it from this manifest's key "
            "with the same name"
        )

    scope = manifest.scope or ("*",)
    new_scope = [*scope, f"!{glob.escape(name)}"]
    return f"leave the key alone, and in the manifest set `scope` to [{quote_all(new_scope)}]"
