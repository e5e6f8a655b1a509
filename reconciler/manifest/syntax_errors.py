"""Turns PyYAML's errors into messages that name the likely mistake and its fix."""

import re

import yaml

from reconciler.core.errors import Diagnostic, SourceLocation
from reconciler.core.text import sanitize
from reconciler.manifest import limits
from reconciler.manifest.source import location_at_offset, start_of_file


def explain_syntax_error(error: Exception, text: str, file: str) -> Diagnostic:
    """Describe why PyYAML could not parse a manifest's text, and where the mistake is."""
    conflict_marker = re.search(r"^<<<<<<< ", text, re.MULTILINE)
    if conflict_marker:
        message = "the file holds Git merge-conflict markers. Finish the merge."
        return Diagnostic(message, location_at_offset(text, conflict_marker.start(), file))

    # PyYAML gives a line and a column for every error except an invalid character.
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        message = "the file holds a character that YAML does not allow."
        return Diagnostic(message, start_of_file(file))

    # PyYAML counts lines and columns from 0, and messages count them from 1.
    mark = error.problem_mark
    line = _line_at_index(text, mark.line)

    has_tab_up_to_error = "\t" in line[: mark.column + 1]
    if has_tab_up_to_error:
        tab_location = SourceLocation(file, mark.line + 1, line.index("\t") + 1)
        return Diagnostic("YAML does not allow a tab here. Indent with spaces.", tab_location)

    message = _describe_problem(
        error, text_before=line[: mark.column], text_after=line[mark.column :]
    )
    return Diagnostic(message, SourceLocation(file, mark.line + 1, mark.column + 1))


def _line_at_index(text: str, index: int) -> str:
    """Return one line of a text, counting from 0, or an empty string if the text is shorter."""
    lines = text.split("\n", maxsplit=index + 1)
    if index >= len(lines):
        return ""
    return lines[index]


def _describe_problem(error: yaml.MarkedYAMLError, *, text_before: str, text_after: str) -> str:
    """Word a YAML syntax error, with specific advice if the mistake is a common one.

    `text_before` and `text_after` are the faulty line, split at the position of the error.
    """
    # libyaml reads ahead, so libyaml's own limit on nesting can be reached first.
    if "nesting depth" in str(error.problem):
        return limits.TOO_DEEP

    if text_after.startswith("```"):
        return "this line is a Markdown code fence, which is not part of the YAML. Remove it."

    unquoted_ipv6_address = re.match("::[0-9A-Fa-f.:/]*", text_after)
    if unquoted_ipv6_address:
        address = unquoted_ipv6_address.group()
        return f'inside brackets, an address that begins with `:` needs quotes: "{address}".'

    if text_after.startswith("{handle}") or text_before.endswith("{handle}"):
        return 'text that holds {handle} needs quotes here, as in "apps/{handle}".'

    message = f"invalid YAML: {error.problem}"
    if error.context and error.context_mark:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    return sanitize(message) + "."
