"""Collects the CI files of a GitLab project: .gitlab-ci.yml, and the local files it includes."""

import os
import posixpath
import re
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.scaffold.gitlab_conditions import Answer, Variables
from reconciler.scaffold.gitlab_rules import rules_admit
from reconciler.scaffold.gitlab_yaml import Section, as_list, parse_ci_file
from reconciler.system import files

_MOST_FILES = 150  # GitLab's own limit on the files that one pipeline includes.
_NOT_IN_REPOSITORY = "is not in this repository"


class CiFile(NamedTuple):
    """One file of a pipeline's configuration."""

    settings: Section
    is_included: Answer  # MAYBE if the `rules` of an `include` leave that open.


class UnreadFile(NamedTuple):
    """A part of a pipeline's configuration that keyctl cannot read."""

    name: str
    problem: str  # Completes a sentence that begins with the name.


class IncludeReader:
    """Follows the `include` entries that apply to one pipeline, without using the network."""

    def __init__(self, root: Path, variables: Variables) -> None:
        """Prepare to collect the GitLab CI files that a pipeline includes.

        `root` is the repository's folder. `variables` are the pipeline's CI variables, which decide
        whether a conditional `include` applies.
        """
        self._root = root
        self._variables = variables
        self._include_chain: list[str] = []  # The chain of files that led to the one being read.
        self._read_count = 0  # GitLab limits how many files one pipeline may include.
        self.files: list[CiFile] = []  # In GitLab's order: a later file overrides an earlier one.
        self.unread_files: list[UnreadFile] = []  # Included files that keyctl could not read.

    def read(self, name: str, is_included: Answer = Answer.YES) -> None:
        """Read the GitLab CI file `name` and the files that it includes, and add them to `files`.

        `is_included` is MAYBE if keyctl cannot tell whether GitLab would include this file.
        """
        if name in self._include_chain:
            return  # The file includes itself, perhaps through other files.
        settings = self._parse(name)
        if settings is None:
            return

        self._include_chain.append(name)
        for entry in as_list(settings.get("include")):
            self._follow_include(entry, is_included)
        self._include_chain.pop()
        # The file comes after the files that it includes, because its settings override theirs.
        self.files.append(CiFile(settings, is_included))

    def _parse(self, name: str) -> Section | None:
        """Return a file's settings. If it cannot be read, record why and return None."""
        self._read_count += 1
        if self._read_count > _MOST_FILES:
            self.unread_files.append(UnreadFile(name, f"comes after {_MOST_FILES} other files"))
            return None

        text = _read_file(self._root, name)
        if text is None:
            self.unread_files.append(UnreadFile(name, _NOT_IN_REPOSITORY))
            return None

        settings = parse_ci_file(text)
        if settings is None:
            self.unread_files.append(UnreadFile(name, "is not a valid YAML mapping"))
        return settings

    def _follow_include(self, entry: object, parent_is_included: Answer) -> None:
        """Read the files named by one entry in the `include` list of a GitLab CI file.

        `parent_is_included` says whether GitLab uses the file that has the list. A file that keyctl
        cannot read offline is noted in `unread_files` instead.
        """
        include = _include_as_mapping(entry)
        is_included = parent_is_included
        if include.get("rules") is not None:
            # The entry's own conditions must be true too. With NO < MAYBE < YES, `min` is "and".
            is_included = min(is_included, rules_admit(include["rules"], self._variables))
        if is_included is Answer.NO:
            return

        path = include.get("local")
        if not isinstance(path, str):
            self.unread_files.append(UnreadFile(_name_of_include(include), _NOT_IN_REPOSITORY))
        elif "$" in path:
            self.unread_files.append(UnreadFile(path, "has a variable in its path"))
        else:
            for name in _expand_wildcards(self._root, posixpath.normpath(path.lstrip("/"))):
                self.read(name, is_included)


def _include_as_mapping(entry: object) -> Section:
    """Convert an entry of GitLab's `include` list to its long form, which is a mapping.

    For example, "ci/test.yml" becomes {"local": "ci/test.yml"}.
    """
    if isinstance(entry, dict):
        return entry
    if isinstance(entry, str):
        kind = "remote" if "://" in entry else "local"
        return {kind: entry}
    return {}  # The entry is malformed, and names no file.


def _name_of_include(include: Section) -> str:
    """Return the name by which a message refers to a GitLab `include` of an external file.

    A URL can have an access token in its query or its `user:password@`, so both are removed.
    """
    for kind in ("remote", "template", "component", "project"):
        name = include.get(kind)
        if isinstance(name, str):
            without_query = name.partition("?")[0]
            return re.sub("://[^/]*@", "://", without_query)
    return "include"  # The entry names no source, so use a generic name.


def _read_file(root: Path, name: str) -> str | None:
    """Return the text of a file in the repository, or None if no such file can be read."""
    try:
        path = files.inside(root, name)
        if not path.is_file():
            return None
        return path.read_bytes().decode(errors="replace")
    except (KeyctlError, OSError, ValueError):
        return None


def _expand_wildcards(root: Path, path_pattern: str) -> list[str]:
    """List the files under `root` that match the path of a GitLab `include`, such as `ci/*.yml`.

    `*` matches within one file or folder name, and `**` also matches across folders.
    """
    if "*" not in path_pattern:
        return [path_pattern]

    expression = re.escape(path_pattern).replace(r"\*\*", ".*").replace(r"\*", "[^/]*")
    folder_before_wildcard = posixpath.dirname(path_pattern.partition("*")[0])
    try:
        folder_to_search = files.inside(root, folder_before_wildcard)
    except (KeyctlError, ValueError):
        # The folder is invalid or outside `root`. The caller will report the path as unreadable.
        return [path_pattern]

    names = []
    for folder, _, file_names in os.walk(folder_to_search):
        names += [Path(folder, name).relative_to(root).as_posix() for name in file_names]
    return sorted(name for name in names if re.fullmatch(expression, name))
