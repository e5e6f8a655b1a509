"""Reads one top-level setting, such as `backend`, from a manifest that has errors.

A wrong answer would send keyctl to the wrong state. So a setting counts only if the text leaves no
doubt about its value, and counts as absent only if nothing in the text looks like an attempt at it.
"""

import re
from typing import NamedTuple

from reconciler.core.errors import Refused
from reconciler.core.text import did_you_mean
from reconciler.manifest import scalars, tree
from reconciler.manifest.document import Document

_COMMENT = re.compile(r"(?:^|\s)#.*")
_TOP_LEVEL_NAME = re.compile(r"""["']?(\w[\w-]*)""")
# Matches from the start of a field at any depth, in block or flow style, to the start of its value.
_FIELD_START = r"""(?:^|[{,])[ \t-]*["']?(?P<name>\w[\w -]*)["']?:\s*["']?"""


class Setting(NamedTuple):
    """A top-level field of the manifest whose value is one piece of text."""

    name: str
    kind: str  # The name of the value's definition in the JSON Schema.
    name_prefix: str  # A field whose name starts like this may be meant as the setting.
    value_pattern: str  # Matches the start of a value that may be meant for the setting.


BACKEND = Setting("backend", "backend", name_prefix="backend", value_pattern=r"git:\S|s3://")
ORGANIZATION_ID = Setting("organizationId", "uuid", name_prefix="org", value_pattern="[0-9a-f]{8}-")
ROLE_MODEL = Setting("roleModel", "roleModel", name_prefix="rolem", value_pattern="custom|legacy")


class UnclearSetting(Exception):
    """The manifest's errors leave doubt about the value of a setting."""


class _Field(NamedTuple):
    name: str
    text: str  # Empty if the value is missing, cannot be parsed, or is a list or a mapping.


def read_setting(setting: Setting, text: str) -> str | None:
    """Read one top-level setting from the text of a manifest that may have errors.

    Return None if the manifest clearly leaves the setting out, and raise UnclearSetting if its
    value is in doubt. If the text has a Git merge conflict, both sides must give the same value.
    """
    our_text, their_text = _split_merge_conflict(text)
    our_value = _read_from_one_side(setting, our_text)
    their_value = _read_from_one_side(setting, their_text)
    if our_value != their_value:
        raise UnclearSetting
    return our_value


def _split_merge_conflict(text: str) -> tuple[str, str]:
    """Split a text with Git's conflict markers into our version and their version.

    A line outside any conflict belongs to both versions.
    """
    ours: list[str] = []
    theirs: list[str] = []
    # Each marker decides which versions receive the lines that follow it.
    sides_after_marker = {
        "<<<<<<<": [ours],
        "|||||||": [],  # The lines of the common ancestor follow, which neither side has kept.
        "=======": [theirs],
        ">>>>>>>": [ours, theirs],
    }

    sides = [ours, theirs]
    for line in text.split("\n"):
        first_word = line.partition(" ")[0]
        if first_word in sides_after_marker:
            sides = sides_after_marker[first_word]
            continue
        for side in sides:
            side.append(line)
    return "\n".join(ours), "\n".join(theirs)


def _read_from_one_side(setting: Setting, text: str) -> str | None:
    """Read a top-level setting from one side of a merge conflict, or from a text without one.

    Return None if the setting is clearly left out. Raise UnclearSetting if its value is in doubt.
    """
    fields = _top_level_fields(text)
    written_values = {field.text for field in fields if field.name == setting.name}
    if not written_values:
        _require_deliberate_omission(setting, fields, text)
        return None
    if len(written_values) > 1:
        raise UnclearSetting  # The setting is repeated with different values.

    try:
        return str(scalars.read_scalar(setting.kind, written_values.pop()))
    except ValueError:
        raise UnclearSetting from None  # The value is not valid for this setting.


def _require_deliberate_omission(setting: Setting, fields: list[_Field], text: str) -> None:
    """Raise UnclearSetting unless a manifest's author clearly meant to leave a setting out.

    The setting is not among the top-level `fields`, but it may be misspelled or wrongly indented.
    """
    # Fields that begin with "x-" are the author's own, so they are never misspelled settings.
    names = {field.name for field in fields if not field.name.startswith("x-")}
    looks_like_manifest = "version" in names or "keys" in names
    if not looks_like_manifest:
        raise UnclearSetting  # An empty or garbled file says nothing about what was meant.

    has_similar_name = did_you_mean(setting.name, names) != ""
    if has_similar_name or _has_misplaced_value(setting, text, top_level_names=names):
        raise UnclearSetting


def _has_misplaced_value(setting: Setting, text: str, *, top_level_names: set[str]) -> bool:
    """Return whether a manifest seems to have a setting under a wrong name or at a wrong depth.

    For example, `state: s3://...` suggests that the author meant `backend`. `top_level_names` are
    the fields that the author wrote at the top level of `text`.
    """
    for name in _fields_with_value_like(setting, text):
        # A nested field counts only if its name resembles the setting's, since a key's
        # `description`, say, may begin with `s3://` too.
        if name in top_level_names or _resembles(name, setting):
            return True
    return False


def _fields_with_value_like(setting: Setting, text: str) -> list[str]:
    """Name the fields, at any depth of a YAML text, whose values look like a value of `setting`."""
    # `_FIELD_START` matches the "name: " before a value, and captures the group `name`.
    pattern = f"{_FIELD_START}(?:{setting.value_pattern})"
    text_without_comments = _COMMENT.sub("", text)
    matches = re.finditer(pattern, text_without_comments, re.MULTILINE | re.IGNORECASE)
    return [match["name"].strip() for match in matches]


def _resembles(name: str, setting: Setting) -> bool:
    """Return whether a field's name may be an attempt at a setting's name."""
    if name.startswith("x-"):
        return False
    return name.lower().startswith(setting.name_prefix) or did_you_mean(setting.name, [name]) != ""


def _top_level_fields(text: str) -> list[_Field]:
    """List a manifest's top-level fields. A field that is written twice is listed twice.

    If the YAML as a whole cannot be parsed or repeats a field, each line that is not indented is
    parsed by itself.
    """
    document = parse_if_possible(text, file="")
    if document and not document.repeated_name_errors:
        return _fields_of(document)

    fields = []
    for line in text.split("\n"):
        name_match = _TOP_LEVEL_NAME.match(line)
        if name_match is None:
            continue
        fields_in_line = _fields_of(parse_if_possible(line, file=""))
        if fields_in_line:
            fields += fields_in_line
        else:
            fields.append(_Field(name_match[1], text=""))  # Only the name can be read.
    return fields


def _fields_of(document: Document | None) -> list[_Field]:
    """Return the fields of a YAML document, or an empty list if it is not a mapping."""
    if document is None or not isinstance(document.root.value, dict):
        return []

    fields = []
    for name, node in document.root.value.items():
        text = node.value if isinstance(node.value, str) else ""
        fields.append(_Field(name, text.strip()))
    return fields


def parse_if_possible(text: str, file: str) -> Document | None:
    """Parse a text as YAML, or return None if it has a syntax error."""
    try:
        return tree.parse_yaml(text, file)
    except Refused:
        return None
