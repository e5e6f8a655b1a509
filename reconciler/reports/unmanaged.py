"""What to advise about a live key that no manifest in the repository manages."""

import glob

from reconciler.core.text import quote_all
from reconciler.model.manifest import Manifest
from reconciler.remedies.advisor import Advisor


def unmanaged_key_remedy(name: str, advisor: Advisor) -> str:
    """Say what to do about an unmanaged key with this name.

    The key may be another team's, so the safe steps come first. A key that seems to have been
    handed over with `forget` was meant to stay, so its remedy does not suggest deleting it.
    """
    manifest = advisor.manifest
    remedy = (
        "First find out whether another team manages this key. If so, "
        f"{how_to_exclude(manifest, name)}. If it is yours, add its block from "
        f"{advisor.command('import')}."
    )
    if name in manifest.forget:  # A key is named after its handle by default.
        return remedy
    return f"{remedy} If nobody claims it, disable it in the console, and later delete it."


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
