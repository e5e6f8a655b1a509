"""What to advise about a live key that no manifest in the repository manages."""

import glob

from reconciler.core.text import quote_all, short_list
from reconciler.model.manifest import Manifest
from reconciler.remedies.advisor import Advisor


def unmanaged_key_remedy(name: str, advisor: Advisor, *, is_running_key: bool) -> str:
    """Tell the user what to do about a key that exists in the organization but not in the manifest.

    The key may be another team's, so the safe steps come first.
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
    # `forget` lists the handles of keys that keyctl gave up but left working. A key is named after
    # its handle by default, so a match is probably such a key, which must not be disabled.
    if name in manifest.forget:
        return remedy

    # In CI the check has its own read-only key, so this key may be the one that other jobs use.
    if_unclaimed = "If nobody claims it and no keyctl job runs with it, disable it in the console"
    if manifest.forget:
        # This may still be a forgotten key whose name differs from its handle.
        forgotten_handles = short_list(sorted(manifest.forget))
        return (
            f"{remedy} {if_unclaimed}, unless it is a key that the manifest gave up with `forget` "
            f"({forgotten_handles})."
        )
    return f"{remedy} {if_unclaimed}, and later delete it."


def how_to_exclude(manifest: Manifest, name: str) -> str:
    """Say how to take a key out of the manifest's `scope`, as a clause without a full stop.

    The key is excluded by its name, which outlasts a rotation. That cannot be done if the manifest
    has a key with the same name, which would be excluded too.
    """
    if any(key.name == name for key in manifest.keys.values()):
        return (
            "ask its team to rename it, because `scope` cannot tell it from this manifest's key "
            "with the same name"
        )

    scope = manifest.scope or ("*",)
    new_scope = [*scope, f"!{glob.escape(name)}"]
    return f"leave the key alone, and in the manifest set `scope` to [{quote_all(new_scope)}]"
