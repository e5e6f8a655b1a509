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
    # The manifest's `forget` list tells keyctl to stop managing a key, but to leave it working.
    if name in manifest.forget:
        return remedy  # The user probably still needs this key, so do not suggest disabling it.
    return f"{remedy} {_advise_disabling_key(manifest.forget)}"


def _advise_disabling_key(forget_list: Collection[str]) -> str:
    """Advise the user to disable an unknown API key if it turns out to have no owner.

    `forget_list` names the keys that the user has told keyctl to stop managing. Those keys may
    still be in use, and the unknown key could be one of them.
    """
    # CI jobs log in with different keys, so another keyctl job may depend on this key.
    advice = "If nobody claims it and no keyctl job runs with it, disable it in the console"
    if not forget_list:
        return f"{advice}, and later delete it."

    names = short_list(sorted(forget_list))
    return f"{advice}, unless it is a key that the manifest gave up with `forget` ({names})."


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
