"""Moves the pins in a pipeline file to another version of keyctl, and changes nothing else.

A pin is a line that says which keyctl to run: a workflow's `uses`, a `git fetch` or a
`pip install`. The user may have edited the file, so it is changed as text and not generated again.
"""

import posixpath
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.scaffold import gitlab
from reconciler.scaffold.accesses import all_accesses
from reconciler.scaffold.differences import describe_differences
from reconciler.scaffold.layout import Layout

_FETCH_PIN = re.compile(
    r'(?P<command>cd (?:\.keyctl/action|"\$CI_PROJECT_DIR\.keyctl"/source.*\n.*)\n'
    r" *git fetch --depth 1 )"
    r"\w+://(?P<credential>[^/\s]*@)?\S+ \S+"
)
_PIP_PIN = re.compile(
    r"(?P<command>clickhouse-keyctl(?:\[[\w,]+\])? @ git\+)"
    r"\w+://(?P<credential>[^/\s]*@)?[^\s\"']+"
)
# The pip line of a GitLab pipeline, exactly as earlier releases generate it.
_GENERATED_PIP_LINE = re.compile(
    r'^ +- python -I -m pip install --quiet "clickhouse-keyctl @ git\+[^@\s]+@[^@\s]+"$',
    re.MULTILINE,
)


class _Setting(NamedTuple):
    """A value in a YAML document."""

    path: tuple[str, ...]  # The mapping keys that lead to the value.
    value: Any


def move_pins(file_name: str, text: str, layout: Layout) -> str | None:
    """Edit a CI pipeline file's text so that it runs the version of keyctl in `layout.source`.

    Return None if the file has no "pin", which is a line that names a version of keyctl.
    """
    if "\r\n" in text:
        return _move_pins_keeping_crlf(file_name, text, layout)

    pinned_actions = _find_keyctl_actions(_parse_yaml(file_name, text), layout)
    if not (pinned_actions or _FETCH_PIN.search(text) or _PIP_PIN.search(text)):
        return None

    text = _move_action_pins(file_name, text, pinned_actions, new_action=layout.source_action)
    # A pip line that keyctl generated gives way to the current install script. Any other pip line
    # is the user's own, and gets only a new URL and ref.
    text = _replace_generated_pip_line(text, layout)
    text = _PIP_PIN.sub(lambda pin: _rewrite_install_line(pin, layout, ref_separator="@"), text)
    return _FETCH_PIN.sub(lambda pin: _rewrite_install_line(pin, layout, ref_separator=" "), text)


def _move_pins_keeping_crlf(file_name: str, text: str, layout: Layout) -> str | None:
    """Edit a pipeline file with Windows line endings to run another version of keyctl.

    Return the new text, with the same line endings, or None if the file names no version of keyctl.
    """
    new_text = move_pins(file_name, text.replace("\r\n", "\n"), layout)
    if new_text is None:
        return None
    return new_text.replace("\n", "\r\n")


def _move_action_pins(
    file_name: str, text: str, old_actions: set[str], new_action: str | None
) -> str:
    """Edit a GitHub workflow's text so that its `uses:` lines run another version of keyctl.

    Each action is written as `OWNER/REPOSITORY@REF`. `new_action` is None if `uses:` cannot reach
    the new version.
    """
    if old_actions and not new_action:
        raise KeyctlError(
            f"{file_name} uses keyctl as an action, so keyctl's source must be on GitHub, or on "
            "the same server as this repository. Pass such an address as --source, or delete the "
            "workflows and run `keyctl init`."
        )

    closing_quote = r"(?P<quote>[\"']?)"
    version_comment = r"( +# v?\d\S*$)?"  # Drop a comment like "# v1.2", now out of date.
    end_of_ref = r"(?![\w./-])"  # Do not match "@v1" inside "@v1.2".
    for old_action in old_actions - {new_action}:
        pattern = re.escape(old_action) + closing_quote + version_comment + end_of_ref
        text = re.sub(pattern, rf"{new_action}\g<quote>", text, flags=re.MULTILINE)
    return text


def _replace_generated_pip_line(text: str, layout: Layout) -> str:
    """Replace the `pip install` line that earlier releases wrote into a GitLab pipeline.

    That line ignores the lock file that fixes the versions of keyctl's dependencies. The new script
    installs keyctl in a folder of its own, so each job's command must change to run it from there.
    """
    if not _GENERATED_PIP_LINE.search(text):
        return text
    text = _GENERATED_PIP_LINE.sub(lambda _: gitlab.install_script(layout), text)
    return text.replace("python -I -m reconciler.pipelines.gitlab", gitlab.RUN_JOB_COMMAND)


def _rewrite_install_line(old_line: re.Match[str], layout: Layout, ref_separator: str) -> str:
    """Rewrite a pipeline's `git fetch` or `pip install` line to get keyctl from `layout.source`.

    `ref_separator` goes between the URL and the commit: a space for Git, and "@" for pip.
    """
    command = old_line["command"]  # Everything before the URL.
    if not layout.job_token_can_reach_source:
        # GitLab's built-in job token cannot read the new repository, so use the user's own token.
        command = command.replace("$CI_JOB_TOKEN", "$KEYCTL_SOURCE_TOKEN")

    url = _carry_over_credential(old_line, new_url=layout.source.url)
    return f"{command}{url}{ref_separator}{layout.source.ref}"


def _carry_over_credential(old_line: re.Match[str], *, new_url: str) -> str:
    """Return `new_url`, with the `user:token@` from the URL in `old_line` if the host is the same.

    A token for one host must never be sent to another host.
    """
    scheme, _, host_and_path = new_url.partition("//")
    new_host, _, _ = host_and_path.partition("/")
    credential = old_line["credential"] or ""  # Empty if the old URL has none.

    login_at_new_host = f"{credential}{new_host}/"  # Such as "ann:token@gitlab.com/".
    old_text = old_line.group()
    if login_at_new_host in old_text:  # The old line already sent this token to this host.
        return f"{scheme}//{credential}{host_and_path}"
    return f"{scheme}//{host_and_path}"


def describe_install_change(old_text: str, new_text: str, layout: Layout) -> list[str]:
    """Say how an upgraded pipeline file installs keyctl, if the file has or had a `pip install`.

    An upgrade replaces the pip line that keyctl once generated, but keeps a line that the user
    wrote or edited. Such a line ignores the lock file that fixes keyctl's dependencies.
    """
    if _PIP_PIN.search(new_text):
        return [
            "The file keeps your own `pip install` line, which ignores the locked versions of "
            "keyctl's dependencies."
        ]
    if _PIP_PIN.search(old_text):
        return [f"The pipeline now fetches keyctl with Git. {gitlab.source_access_advice(layout)}"]
    return []


def compare_with_generated(
    file_name: str, user_text: str, generated_text: str, *, layout: Layout
) -> list[str]:
    """Describe each way in which a newly generated pipeline file differs from the user's file.

    The settings for stores that the manifest does not use are left out, since no job needs them.
    """
    ignored_names = _settings_of_unused_stores(layout)
    user_document = _without_settings(_parse_yaml(file_name, user_text), ignored_names)
    generated_document = _without_settings(_parse_yaml(file_name, generated_text), ignored_names)
    return list(describe_differences(user_document, generated_document))


def _settings_of_unused_stores(layout: Layout) -> set[str]:
    """Name the variables and GitLab OIDC tokens of each store that the manifest does not use."""
    names: set[str] = set()
    for access in all_accesses():
        if access in layout.accesses_in_use:
            continue
        names.update(variable.name for variable in access.variables)
        if access.oidc:
            names.add(access.oidc.gitlab_token_variable)
    return names


def _without_settings(node: Any, names: Collection[str]) -> Any:
    """Copy parsed YAML, leaving out every setting whose name is in `names`, at any depth.

    A setting that this leaves empty, such as an `env` with no variables left, is dropped too.
    """
    if isinstance(node, list):
        return [_without_settings(item, names) for item in node]
    if not isinstance(node, dict):
        return node

    kept_settings = {}
    for name, value in node.items():
        kept_value = _without_settings(value, names)
        has_become_empty = bool(value) and not kept_value
        if name not in names and not has_become_empty:
            kept_settings[name] = kept_value
    return kept_settings


def find_action_commands(file_name: str, text: str, layout: Layout) -> set[str]:
    """Return the commands, such as "plan", that a GitHub workflow runs on the layout's manifest."""
    commands = set()
    for path, inputs in _walk_settings(_parse_yaml(file_name, text)):
        if path[-1] != "with" or not isinstance(inputs, dict):
            continue
        if posixpath.normpath(str(inputs.get("file", ""))) == layout.manifest_path:
            commands.add(str(inputs.get("command", "plan")))
    return commands


def _parse_yaml(file_name: str, text: str) -> Any:
    """Parse a pipeline file, leaving every scalar as a string."""
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError:
        raise KeyctlError(f"{file_name} is not valid YAML. Fix the file, or delete it.") from None


def _find_keyctl_actions(workflow: object, layout: Layout) -> set[str]:
    """Return the `uses` value of each step in a GitHub workflow that runs keyctl."""
    actions = set()
    for path, value in _walk_settings(workflow):
        if path[-1] != "steps" or not isinstance(value, list):
            continue
        for workflow_step in value:
            action = _keyctl_action_of(workflow_step, layout)
            if action:
                actions.add(action)
    return actions


def _keyctl_action_of(workflow_step: object, layout: Layout) -> str | None:
    """Return a GitHub workflow step's `uses` value if the step runs keyctl on this manifest.

    Users run their own copy of keyctl's repository, which can have any name.
    """
    # Each setting is stored under its path, such as ("with", "file") for the `file` input.
    settings = dict(_walk_settings(workflow_step))
    action = str(settings.get(("uses",), ""))
    manifest_path = posixpath.normpath(str(settings.get(("with", "file"), "keys.yaml")))
    if "@" not in action or manifest_path != layout.manifest_path:
        return None

    # Recognize keyctl by what the step passes to the action.
    has_file_input = ("with", "file") in settings
    has_clickhouse_credential = "CLICKHOUSE_CLOUD_API_KEY" in str(workflow_step)
    if has_file_input and has_clickhouse_credential:
        return action

    # Otherwise, recognize keyctl by the name of the repository that the user is upgrading to.
    source_repository_name = layout.source.url.rpartition("/")[2].removesuffix(".git")
    if f"/{source_repository_name}@" in action:
        return action
    return None


def _walk_settings(node: object, path: tuple[str, ...] = ()) -> Iterator[_Setting]:
    """Yield every value in a parsed pipeline file, with the path of mapping keys leading to it.

    For example, `{"on": {"push": x}}` yields the paths ("on",) and ("on", "push"). A position in a
    list is not part of a path.
    """
    if isinstance(node, dict):
        for name, value in node.items():
            yield _Setting((*path, name), value)
            yield from _walk_settings(value, (*path, name))
    elif isinstance(node, list):
        for item in node:
            yield from _walk_settings(item, path)
