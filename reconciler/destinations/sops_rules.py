"""What a plan can tell from the .sops.yaml files, without running sops."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml

from reconciler.core.text import sanitize

_NAME = ".sops.yaml"


def doubts(folder: Path, path: str, is_kubernetes: bool) -> Iterator[str]:
    """sops runs in the manifest's `folder`, and looks for its rules from there upwards."""
    folder = folder.resolve()
    file = folder / path
    found = [each / _NAME for each in file.parents if (each / _NAME).is_file()]
    used = next((each for each in found if folder.is_relative_to(each.parent)), None)
    if used is None:
        yield "there is no .sops.yaml beside the manifest or above it, to say who may decrypt."
    if found and found[0] != used:
        yield (
            f"{sanitize(str(found[0].relative_to(folder)))} is nearer to {sanitize(path)}, "
            "and is passed "
            "over, so its recipients may be unable to decrypt. sops follows the .sops.yaml beside "
            "the manifest or above it: put the rule there."
        )
    if used and is_kubernetes and _encrypts_kind(used, file):
        yield (
            f"the rule for {sanitize(path)} would encrypt `kind` and `metadata`, which Flux "
            "needs in "
            "the clear. Give it `encrypted_regex: ^(data|stringData)$`."
        )


def _encrypts_kind(rules: Path, file: Path) -> bool:
    # sops itself reports rules that it cannot read.
    with suppress(
        OSError, ValueError, TypeError, LookupError, AttributeError, re.error, yaml.YAMLError
    ):
        for rule in yaml.safe_load(rules.read_bytes())["creation_rules"]:
            if re.search(rule.get("path_regex") or "", file.relative_to(rules.parent).as_posix()):
                if only := rule.get("encrypted_regex"):
                    return bool(re.search(only, "kind"))
                is_spared = re.search(rule.get("unencrypted_regex") or "^$", "kind")
                return not (is_spared or rule.get("encrypted_suffix"))
    return False
