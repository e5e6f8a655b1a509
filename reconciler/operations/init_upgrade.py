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

    # A generated file that is missing may exist under a name that the user has given it.
    missing_texts = {
        name: text for name, text in generated_texts.items() if not repository.read_text(name)
    }

    new_texts = {}
    messages = []
    for name in _candidate_file_names(repository, generated_texts):
        file_upgrade = _plan_file_upgrade(
            name=name,
            old_text=repository.read_text(name),
            generated_text=generated_texts.get(name),
            missing_texts=missing_texts,
            layout=layout,
        )
        messages += file_upgrade.messages
        if file_upgrade.new_text is not None:
            new_texts[name] = file_upgrade.new_text

    if not new_texts:
        expected_name = min(generated_texts)  # The error names one file, the first by name.
        raise KeyctlError(
            f"there is no {expected_name} to upgrade. Check --file and --ci, or drop --upgrade to "
            "write a new pipeline."
        )

    _write_files_and_renew_schema(repository, new_texts)
    return [
        *messages,
        f"keyctl compared your files with a new pipeline for the branch {layout.branch}, so your "
        "own edits count as differences too. To compare with another branch, pass --branch.",
        "To get a file as this version of keyctl writes it, delete the file and run `keyctl init`.",
        *repository.steps_for_own_jobs(layout),
    ]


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


def _plan_file_upgrade(
    *,
    name: str,
    old_text: str,
    generated_text: str | None,
    missing_texts: dict[str, str],
    layout: Layout,
) -> _FileUpgrade:
    """Work out a pipeline file's text with keyctl's version updated, and what to tell the user.

    `generated_text` is what `keyctl init` would write under this name. It is None for a workflow
    that the user has named, which may have nothing to do with keyctl. `missing_texts` has the
    generated files that the repository lacks, by their paths.
    """
    is_named_by_user = generated_text is None
    mentions_this_manifest = "keyctl" in old_text and layout.manifest_path in old_text
    if is_named_by_user and not mentions_this_manifest:
        return _FileUpgrade(new_text=None, messages=[])
    if not old_text:
        message = f"Missing {name}. Unless you have renamed it, `keyctl init` writes it."
        return _FileUpgrade(new_text=None, messages=[message])

    new_text = upgrade.move_pins(name, old_text, layout)  # Updates each pinned keyctl version.
    if new_text is None:  # The file does not say which keyctl to run.
        if is_named_by_user:
            return _FileUpgrade(new_text=None, messages=[])
        raise KeyctlError(
            f"cannot find the line that sets keyctl's version in {name}. Delete the file, and run "
            "`keyctl init` to write it again."
        )

    if is_named_by_user:
        # The user may have renamed a generated workflow. If so, compare with that workflow.
        generated_text = _generated_text_of_renamed(name, old_text, missing_texts, layout=layout)

    verb = "Kept" if new_text == old_text else "Updated"
    details = upgrade.describe_install_change(old_text, new_text, layout)
    if generated_text:
        details += upgrade.compare_with_generated(name, new_text, generated_text, layout=layout)
    indented_details = [f"  {detail}" for detail in details]
    return _FileUpgrade(
        new_text, messages=[f"{verb} keyctl's version in {name}", *indented_details]
    )


def _generated_text_of_renamed(
    name: str, text: str, missing_texts: dict[str, str], *, layout: Layout
) -> str | None:
    """Return today's text of the generated workflow that the user has renamed to `name`, if any.

    A workflow counts as renamed if it runs the same keyctl command as a generated workflow that the
    repository lacks. `missing_texts` has the text of each such generated file, by its path.
    """
    for command in sorted(upgrade.find_action_commands(name, text, layout)):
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
