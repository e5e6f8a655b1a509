"""`keyctl init --upgrade`: moves an existing pipeline to another version of keyctl."""

from collections.abc import Collection
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.model.manifest import Manifest
from reconciler.scaffold import github, gitlab, upgrade
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.repository import UserRepository
from reconciler.scaffold.source import Source
from reconciler.system import files
from reconciler.system.schema_files import schema_text


class _FileUpgrade(NamedTuple):
    """What an upgrade does with one pipeline file."""

    new_text: str | None  # None if the file is not to be written.
    messages: list[str]


def upgrade_pipeline(repository: UserRepository, manifest: Manifest, source: Source) -> list[str]:
    """Edit a manifest's CI files so that they install the version of keyctl that `source` names.

    The rest of each file is kept, including the user's own edits, and no missing file is created.
    Return the lines that tell the user what happened to each file.
    """
    layout = repository.pipeline_layout(manifest, source)
    generated_texts = repository.pipeline_files(layout)
    generated_texts.pop(gitlab.MAIN_FILE, None)  # This file names no version of keyctl.

    upgrades = _plan_upgrades(repository, generated_texts, layout)
    messages = [message for file in upgrades.values() for message in file.messages]
    new_texts = {
        name: file.new_text for name, file in upgrades.items() if file.new_text is not None
    }

    if not new_texts:  # No existing file installs keyctl.
        expected_name = min(generated_texts)  # The error names one file, the first by name.
        raise KeyctlError(
            f"there is no {expected_name} to upgrade. Check --file and --ci, or drop --upgrade to "
            "write a new pipeline."
        )

    _write_files_and_renew_schema(repository, new_texts)
    return [*messages, *_advice_after_upgrade(repository, layout)]


def _advice_after_upgrade(repository: UserRepository, layout: Layout) -> list[str]:
    """Return the lines that end the report of an upgrade, and say what the user can do next."""
    return [
        f"keyctl compared your files with a new pipeline for the branch {layout.branch}, so your "
        "own edits count as differences too. To compare with another branch, pass --branch.",
        "To get a file as this version of keyctl writes it, delete the file and run `keyctl init`.",
        *repository.steps_for_own_jobs(layout),
    ]


def _plan_upgrades(
    repository: UserRepository, generated_texts: dict[str, str], layout: Layout
) -> dict[str, _FileUpgrade]:
    """Work out how to update keyctl's version in each CI file, and return that by file name.

    `generated_texts` has the files that `keyctl init` would write today.
    """
    # If a generated file is missing, the user may have renamed it to one of the other workflows.
    missing_texts = {
        name: text for name, text in generated_texts.items() if not repository.read_text(name)
    }

    upgrades = {}
    for name in _candidate_file_names(repository, generated_texts):
        old_text = repository.read_text(name)
        if name in generated_texts:
            upgrades[name] = _upgrade_generated_file(
                name, old_text, generated_text=generated_texts[name], layout=layout
            )
        else:
            upgrades[name] = _upgrade_other_workflow(
                name, old_text, missing_texts=missing_texts, layout=layout
            )
    return upgrades


def _candidate_file_names(
    repository: UserRepository, generated_names: Collection[str]
) -> list[str]:
    """List the CI files that `keyctl init --upgrade` should examine.

    These are the files that `keyctl init` generates, and all other GitHub workflows too, because
    the user may have renamed a generated workflow.
    """
    names = set(generated_names)
    for path in repository.root.glob(f"{github.WORKFLOW_FOLDER}/*.y*ml"):
        names.add(f"{github.WORKFLOW_FOLDER}/{path.name}")
    return sorted(names)


def _upgrade_generated_file(
    name: str, old_text: str, *, generated_text: str, layout: Layout
) -> _FileUpgrade:
    """Return the text of a CI file from `keyctl init` with keyctl's version updated, and a report.

    `old_text` is the file as it is now. `generated_text` is what `keyctl init` would write today.
    """
    if not old_text:
        message = f"Missing {name}. Unless you have renamed it, `keyctl init` writes it."
        return _FileUpgrade(new_text=None, messages=[message])

    new_text = upgrade.move_pins(name, old_text, layout)  # Updates each pinned keyctl version.
    if new_text is None:
        raise KeyctlError(
            f"cannot find the line that sets keyctl's version in {name}. Delete the file, and run "
            "`keyctl init` to write it again."
        )
    messages = _describe_upgrade(
        name, old_text=old_text, new_text=new_text, generated_text=generated_text, layout=layout
    )
    return _FileUpgrade(new_text, messages)


def _upgrade_other_workflow(
    name: str, old_text: str, *, missing_texts: dict[str, str], layout: Layout
) -> _FileUpgrade:
    """Return the text of a user's own workflow with keyctl's version updated, and a report.

    A workflow that does not run keyctl for this manifest is left alone.
    """
    leave_alone = _FileUpgrade(new_text=None, messages=[])
    mentions_this_manifest = "keyctl" in old_text and layout.manifest_path in old_text
    if not mentions_this_manifest:
        return leave_alone

    new_text = upgrade.move_pins(name, old_text, layout)  # Updates each pinned keyctl version.
    if new_text is None:  # The workflow pins no version.
        return leave_alone

    # If the workflow is a renamed copy of a generated file, the report compares the two.
    generated_text = _find_generated_original(name, old_text, missing_texts, layout=layout)
    messages = _describe_upgrade(
        name, old_text=old_text, new_text=new_text, generated_text=generated_text, layout=layout
    )
    return _FileUpgrade(new_text, messages)


def _describe_upgrade(
    name: str, *, old_text: str, new_text: str, generated_text: str | None, layout: Layout
) -> list[str]:
    """Return the lines that tell the user how an upgrade changes one CI file.

    They also say how the file differs from `generated_text`, which `keyctl init` would write today.
    """
    verb = "Kept" if new_text == old_text else "Updated"
    details = upgrade.describe_install_change(old_text, new_text, layout)
    if generated_text:
        details += upgrade.compare_with_generated(name, new_text, generated_text, layout=layout)
    indented_details = [f"  {detail}" for detail in details]
    return [f"{verb} keyctl's version in {name}", *indented_details]


def _find_generated_original(
    workflow_name: str, workflow_text: str, missing_texts: dict[str, str], *, layout: Layout
) -> str | None:
    """If a user's workflow is a generated one that was renamed, return the generated text.

    `missing_texts` has, by path, the generated workflows that the repository lacks. The user's
    workflow matches one of them if both run the same keyctl command, such as `apply`.
    """
    for command in sorted(upgrade.find_action_commands(workflow_name, workflow_text, layout)):
        generated_name = github.workflow_path(layout, command)
        if generated_name in missing_texts:
            return missing_texts[generated_name]
    return None


def _write_files_and_renew_schema(repository: UserRepository, new_texts: dict[str, str]) -> None:
    """Write the upgraded files, and renew the manifest's JSON Schema if the repository has it."""
    texts_by_name = dict(new_texts)
    schema_name = repository.schema_path.as_posix()
    if repository.read_text(schema_name):
        texts_by_name[schema_name] = schema_text("manifest")

    for name, text in texts_by_name.items():
        path = files.inside(repository.root, name)
        files.write_atomically(path, text.encode(errors="surrogateescape"))
