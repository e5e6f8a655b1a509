"""Reads what can be read of a manifest that has errors, for `revoke` and `roles`."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.manifest import desired, read_manifest, salvage, source, structure
from reconciler.model.manifest import DesiredKey, Manifest


class PartialManifest(Manifest):
    """The readable parts of a manifest that has errors. Its `warnings` hold those errors.

    It says where the state is. Never plan from it: a key that it lacks may well be declared.
    """


def read_manifest_despite_errors(path: Path, *, is_state_given: bool = False) -> Manifest:
    """Read as much of a manifest as possible, so that its errors cannot block an urgent task.

    Revoking a leaked key is such a task. Raise Refused only if the errors make it unclear where
    keyctl's state file is stored (`backend`), or which organization is meant.
    """
    try:
        return read_manifest(path)
    except Refused as refusal:
        errors = tuple(errors_in(refusal.diagnostics))

    text = source.read_text_leniently(path)
    values = {}
    for setting in (salvage.BACKEND, salvage.ORGANIZATION_ID):
        try:
            values[setting] = salvage.read_setting(setting, text)
        except salvage.UnclearSetting:
            # If the caller has named the state file, `backend` is not needed. Neither is
            # `organizationId`, because the state file records its organization.
            if not is_state_given:
                raise Refused([*errors, _explain_unclear_setting(setting)]) from None

    return PartialManifest(
        keys=_valid_keys(text, str(path)),
        organization_id=values.get(salvage.ORGANIZATION_ID),
        backend=values.get(salvage.BACKEND),
        warnings=errors,
        text=text,
    )


def read_organization_settings(path: Path, *, must_exist: bool) -> Manifest:
    """Return a manifest with only the file's `organizationId` and `roleModel`, and no keys.

    The rest of the file may have errors, so that a user can list the organization's roles while
    still writing the manifest.
    """
    text = source.read_text(path) if must_exist else source.read_text_leniently(path)

    values = {}
    for setting in (salvage.ORGANIZATION_ID, salvage.ROLE_MODEL):
        # `salvage` reads one setting from broken YAML. Leave the setting out if it is unclear.
        with suppress(salvage.UnclearSetting):
            values[setting] = salvage.read_setting(setting, text)

    role_model = values.get(salvage.ROLE_MODEL)
    if role_model not in ("custom", "legacy"):
        role_model = "auto"  # keyctl will ask the API which kind of roles the organization has.
    organization_id = values.get(salvage.ORGANIZATION_ID)
    return PartialManifest(keys={}, organization_id=organization_id, role_model=role_model)


def _explain_unclear_setting(setting: salvage.Setting) -> Diagnostic:
    return Diagnostic(
        f"the manifest's errors leave its `{setting.name}` in doubt, and keyctl does not guess "
        "it, so no key was disabled. Fix the manifest, run `keyctl revoke` with --state to name "
        "the state, or disable the key in the console."
    )


def _valid_keys(text: str, file: str) -> Mapping[str, DesiredKey]:
    """Return the API keys that a manifest defines correctly, leaving out those with errors.

    If the text is not even valid YAML, return no keys.
    """
    document = salvage.parse_if_possible(text, file)
    if document is None:
        return {}

    schema_check = structure.check_against_schema(document)
    return desired.build_manifest(schema_check, document).manifest.keys
