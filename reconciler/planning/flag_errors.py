"""Mistakes in `--replace`, `--target` and the handles given to `keyctl rotate`."""

import re
from collections.abc import Iterator

from reconciler.core.errors import Diagnostic
from reconciler.core.masking import looks_like_secret
from reconciler.core.text import quote
from reconciler.model.manifest import Manifest
from reconciler.model.state import State
from reconciler.plans.options import PlanOptions

_HANDLE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")  # As in the manifest's schema.
_LONGEST_QUOTE = 100


def find_flag_errors(manifest: Manifest, state: State, options: PlanOptions) -> list[Diagnostic]:
    """Return an error for each misuse of `--replace` or `--target`, such as an unknown handle."""
    declared_handles = set(options.declared_keys(manifest))
    known_handles = {*manifest.keys, *state.handles(), *manifest.forget}
    return [
        *_unknown_handles("--replace", options.replace, declared_handles, manifest),
        *_unknown_handles("--target", options.targets - options.rotate, known_handles, manifest),
        *_invalid_rotate_arguments(options.rotate - known_handles, manifest),
        *_targets_that_are_moving(manifest, options),
        *_replacements_outside_the_targets(options),
    ]


def _unknown_handles(
    flag: str, given: frozenset[str], choices: set[str], manifest: Manifest
) -> Iterator[Diagnostic]:
    for handle in sorted(given - choices):
        hint = manifest.suggest_handle(handle, choices)
        yield Diagnostic(f"{flag}: no key {quote(handle)} is declared.{hint}")


def _invalid_rotate_arguments(
    unknown_names: frozenset[str], manifest: Manifest
) -> Iterator[Diagnostic]:
    """Refuse each argument of `keyctl rotate` that is a secret, or cannot be the name of a key.

    `unknown_names` are the arguments that match no key's name (its handle). A later step prints
    such arguments in full as likely typos, so secrets and arbitrary text must be caught here.
    """
    advice = "Name each key by its handle, which is its name under `keys` in the manifest."
    for name in sorted(unknown_names):
        if looks_like_secret(name):
            yield Diagnostic(f"rotate was given what looks like a secret. {advice}")
        elif not _HANDLE.fullmatch(name):
            hint = manifest.suggest_handle(name, manifest.keys) or f" {advice}"
            yield Diagnostic(f"{quote(name, _LONGEST_QUOTE)} is not a handle.{hint}")


def _targets_that_are_moving(manifest: Manifest, options: PlanOptions) -> Iterator[Diagnostic]:
    """Refuse `--target OLD` if the manifest renames the key OLD to NEW, and the run excludes NEW.

    Such a run would not see NEW's `movedFrom: OLD`. It would take OLD for a key that was removed
    from the manifest, and delete it.
    """
    if options.kind.is_rotate_command:
        return  # `keyctl rotate` applies no renames or removals, so there is no such danger.

    for handle, key in options.declared_keys(manifest).items():
        if key.moved_from in options.targets and not options.covers(handle):
            message = (
                f"--target: {key.moved_from} is moving to {handle}. Use `--target {handle}` "
                "instead."
            )
            yield Diagnostic(message, key.location_of("movedFrom"))


def _replacements_outside_the_targets(options: PlanOptions) -> Iterator[Diagnostic]:
    if not options.targets:
        return
    for handle in sorted(options.replace - options.targets):
        yield Diagnostic(
            f"--replace {quote(handle)} needs a --target for that handle too, because --target "
            "limits this run to other keys."
        )
