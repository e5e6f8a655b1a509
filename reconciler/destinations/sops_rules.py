"""Finds the mistakes in .sops.yaml files that a plan can see without running sops."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.keys import Json

RULES_FILE_NAME = ".sops.yaml"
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

    # sops searches upwards from the manifest's folder, so it misses rules in a subfolder.
    nearest_rules_are_ignored = bool(rules_files) and rules_files[0] != rules_in_use
    if nearest_rules_are_ignored:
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


def require_same_rule_on_windows(manifest_folder: Path, path: str) -> None:
    """Raise if sops on Windows would encrypt a file under another rule than on other systems.

    On Windows, sops matches each rule against a path with backslashes. So it passes over a rule for
    `prod/`, and a later rule could encrypt the secret for the wrong people.
    """
    manifest_folder = manifest_folder.resolve()
    secret_file = manifest_folder / path
    rules_file = _rules_file_that_sops_uses(_rules_files_above(secret_file), manifest_folder)
    if rules_file is None:
        return

    path_parts = secret_file.relative_to(rules_file.parent).parts
    try:
        usual_rule = _first_matching_rule(rules_file, "/".join(path_parts))
        rule_on_windows = _first_matching_rule(rules_file, "\\".join(path_parts))
    except _MALFORMED_RULES_ERRORS:
        return  # sops itself reports rules that it cannot read.

    if rule_on_windows != usual_rule:
        raise KeyctlError(
            f"on Windows, sops would not use the same rule for {sanitize(path)} as on other "
            "systems, so the wrong people might be able to decrypt the secret. In each "
            "`path_regex` in .sops.yaml, write `[/\\\\]` between the names of a path."
        )


def _rules_files_above(secret_file: Path) -> list[Path]:
    """Return each .sops.yaml in the file's folder and the folders above it, nearest first."""
    candidates = [folder / RULES_FILE_NAME for folder in secret_file.parents]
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
        relative_path = secret_file.relative_to(rules_file.parent).as_posix()
        rule = _first_matching_rule(rules_file, relative_path)
        return rule is not None and _rule_encrypts_kind_field(rule)
    except _MALFORMED_RULES_ERRORS:
        return False  # sops itself reports rules that it cannot read.


def _first_matching_rule(rules_file: Path, relative_path: str) -> Json | None:
    """Return the rule in a .sops.yaml under which sops would encrypt a file, or None if none."""
    rules: list[Json] = yaml.safe_load(rules_file.read_bytes())["creation_rules"]
    for rule in rules:
        path_pattern = rule.get("path_regex") or ""
        if re.search(path_pattern, relative_path):
            return rule
    return None


def _rule_encrypts_kind_field(rule: Json) -> bool:
    """Tell whether a rule in .sops.yaml would encrypt the `kind` field of a Kubernetes Secret."""
    encrypted_pattern = rule.get("encrypted_regex")
    if encrypted_pattern:
        return bool(re.search(encrypted_pattern, "kind"))

    unencrypted_pattern = rule.get("unencrypted_regex")
    if unencrypted_pattern and re.search(unencrypted_pattern, "kind"):
        return False

    # sops encrypts every field, unless the rule limits it to the names with a suffix.
    return not rule.get("encrypted_suffix")
