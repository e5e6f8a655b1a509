"""Fills in the pipeline templates in the `templates` folder.

A template is the YAML that it produces, with two additions. Neither collides with GitHub's
`${{ }}` or with the shell's `$VAR`.

- `%{name}` is a placeholder. Its value is inserted as it is, without any escaping.
- A line that starts with `#%` is a directive, and is left out of the result. `#% if NAME`,
  `#% else` and `#% end` enclose optional lines, and cannot be nested. `#% note: TEXT` is a comment
  for keyctl's maintainers.
"""

from collections.abc import Mapping
from pathlib import Path
from string import Template

_TEMPLATE_FOLDER = Path(__file__).with_name("templates")


class _PipelineTemplate(Template):
    """A template whose placeholders look like `%{name}`."""

    delimiter = "%"


def render_template(name: str, values: Mapping[str, str], conditions: Mapping[str, bool]) -> str:
    """Return a template's text, with its optional lines chosen and its placeholders filled in."""
    template_text = (_TEMPLATE_FOLDER / name).read_text(encoding="utf-8")
    selected_text = _select_lines(template_text, conditions)
    return _PipelineTemplate(selected_text).substitute(values)


def _select_lines(template_text: str, conditions: Mapping[str, bool]) -> str:
    """Evaluate a template's `#% if` blocks, and return only the lines that apply."""
    selected_lines = []
    is_selected = True
    for line in template_text.splitlines(keepends=True):
        match line.split():
            case ["#%", "if", condition_name]:
                is_selected = conditions[condition_name]
            case ["#%", "else"]:
                is_selected = not is_selected
            case ["#%", "end"]:
                is_selected = True
            case ["#%", "note:", *_]:
                pass  # A note is for keyctl's maintainers, and not for its users.
            case _ if is_selected:
                selected_lines.append(line)
    return "".join(selected_lines)
