"""Finds the mistakes in .sops.yaml files that a plan can see without running sops."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import yaml

from reconciler.core.text import sanitize
from reconciler.model.keys import Json

_RULES_FILE_NAME = ".sops.yaml"
_MALFORMED_RULES_ERRORS = (
    OSError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    re.error,
    yaml.YAMLError,
)


def warn_about_rules(manifest_folder: Path, path: str, *, is_kubernetes: bool) -> Iterator[str]:
    """Yield a warning for each likely mistake in the .sops.yaml rules for the file at `path`."""
    manifest_folder = manifest_folder.resolve()
    secret_file = manifest_folder / path
    rules_files = _rules_files_above(secret_file)

    rules_in_use = _rules_file_that_sops_uses(rules_files, manifest_folder)
    if rules_in_use is None:
        yield (
            "there is no .sops.yaml in the manifest's folder or above it. sops needs that file to "
            "know who may decrypt the secrets."
        )

    if rules_files and rules_files[0] != rules_in_use:
        ignored_rules = rules_files[0].relative_to(manifest_folder)
        yield (
            f"sops will ignore {sanitize(str(ignored_rules))}, although it is nearer to "
            f"{sanitize(path)}, so the recipients that it lists may be unable to decrypt the "
            "secret. Put the rule in the .sops.yaml in the manifest's folder or above it."
        )

    if rules_in_use and is_kubernetes and _would_encrypt_kind_field(rules_in_use, secret_file):
        yield (
            f"the rule in .sops.yaml for {sanitize(path)} would encrypt `kind` and `metadata`, "
            "which Flux needs unencrypted. Give the rule `encrypted_regex: ^(data|stringData)$`."
        )


def _rules_files_above(secret_file: Path) -> list[Path]:
    """Return each .sops.yaml in the file's folder and the folders above it, nearest first."""
    candidates = [folder / _RULES_FILE_NAME for folder in secret_file.parents]
    return [candidate for candidate in candidates if candidate.is_file()]


def _rules_file_that_sops_uses(rules_files: Iterable[Path], manifest_folder: Path) -> Path | None:
    """Return the first rules file that is in the manifest's folder or above it.

    sops runs in the manifest's folder, and looks for its rules from there upwards.
    """
    for rules_file in rules_files:
        if manifest_folder.is_relative_to(rules_file.parent):
            return rules_file
    return None


def _would_encrypt_kind_field(rules_file: Path, secret_file: Path) -> bool:
    """Tell whether the first sops rule that matches a Kubernetes Secret encrypts its `kind`."""
    try:
        rules = yaml.safe_load(rules_file.read_bytes())["creation_rules"]
        relative_path = secret_file.relative_to(rules_file.parent).as_posix()
        for rule in rules:
            path_pattern = rule.get("path_regex") or ""
            if re.search(path_pattern, relative_path):
                return _rule_encrypts_kind_field(rule)
    except _MALFORMED_RULES_ERRORS:
        return False  # sops itself reports rules that it cannot read.
    return False


def _rule_encrypts_kind_field(rule: Json) -> bool:
    """Tell whether a creation rule in .sops.yaml encrypts a field that is named `kind`."""
    encrypted_pattern = rule.get("encrypted_regex")
    if encrypted_pattern:
        return bool(re.search(encrypted_pattern, "kind"))

    unencrypted_pattern = rule.get("unencrypted_regex")
    if unencrypted_pattern and re.search(unencrypted_pattern, "kind"):
        return False

    # sops encrypts every field, unless the rule limits it to the names with a suffix.
    return not rule.get("encrypted_suffix")
