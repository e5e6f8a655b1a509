"""GitHub workflow commands, which put a diagnostic on its line of the pull request."""

import os

from reconciler.core.errors import Diagnostic
from reconciler.core.text import sanitize


def _data(text: str) -> str:
    return sanitize(text).replace("%", "%25")


def annotation(found: Diagnostic) -> str:
    properties = "title=keyctl"
    if found.location:
        file, line, column = found.location
        # GitHub wants the path from the repository's root, whatever the working directory.
        if root := os.environ.get("GITHUB_WORKSPACE"):
            file = os.path.relpath(file, root)
        file = _data(file.replace(os.sep, "/")).replace(":", "%3A").replace(",", "%2C")
        properties = f"file={file},line={line},col={column},{properties}"
    return f"::{found.severity} {properties}::{_data(found.message)}"
