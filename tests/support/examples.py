"""`make examples`: writes the example pipelines as `keyctl init` does, and the README's picture."""

import io
import tempfile
from datetime import timedelta
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

import reconciler
from reconciler.cli.wrapping import wrap
from reconciler.operations import reports
from reconciler.views.status import draw
from tests.support.remote import SOURCE, git
from tests.support.scenario import fresh_project
from tests.support.services import ROOT

WIDTH = 110
# Rich's own template fetches a font from the web.
_SVG = """\
<svg viewBox="0 0 {width} {height}" xmlns="http://www.w3.org/2000/svg">
<style>
.{unique_id}-matrix {{ font-family: monospace; font-size: {char_height}px; }}
.{unique_id}-title {{ font-family: sans-serif; font-size: 18px; }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}
<g class="{unique_id}-matrix">{matrix}</g></g>
</svg>
"""


def pipelines(project):
    """The text of each example, by its path."""
    git(project.folder, "init", "--initial-branch=main")
    for system in ("github", "gitlab"):
        project.run("init", "--ci", system, "--source", SOURCE)
    workflows = (project.folder / ".github/workflows").iterdir()
    found = {ROOT / "examples/workflows" / path.name: path.read_text() for path in workflows}
    return found | {
        ROOT / "examples/gitlab-ci.yml": (project.folder / ".gitlab/keyctl.yml").read_text()
    }


def picture(project):
    """`keyctl status` on a terminal, for a few keys of different ages in the sandbox."""
    recipient = "age1swl9auq8tykwhsl82spskqk34h9qkhm0p62s9lcxnt0xqwkqxypsj3dape"
    secret, keys = {"age": {"recipients": [recipient], "path": "secrets/{handle}.age"}}, {}
    for handle, block, days in (
        ("grafana", {"rotation": {"every": "90d"}, "expireAfter": "120d"}, 41),
        ("partner", {"expireAfter": "44d"}, 12),
        ("etl", {"rotation": {"every": "30d"}, "expireAfter": "45d"}, 17),
        ("deploy", {"rotation": {"every": "90d"}, "expireAfter": "120d"}, 6),
    ):
        keys[handle] = {**block, "secret": secret}
        project.write(keys).apply()
        project.travel(days=days)
    for handle, minutes in (("partner", 3100), ("deploy", 190), ("etl", 24), ("grafana", 3)):
        used = project.org.now() - timedelta(minutes=minutes)
        project.org.keys[project.id_of(handle)]["usedAt"] = used.isoformat()
    with reconciler.load() as workspace:
        drawn = draw(reports.status(workspace), sandbox=True, width=WIDTH)
    console = Console(file=io.StringIO(), record=True, width=WIDTH)
    console.print(Text.from_ansi(wrap(drawn, WIDTH)))
    return console.export_svg(title="keyctl status", theme=MONOKAI, code_format=_SVG, unique_id="s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        with fresh_project(Path(scratch, "pipelines")) as project:
            written = pipelines(project)
        with fresh_project(Path(scratch, "picture")) as project:
            written[ROOT / "docs/status.svg"] = picture(project)
    for path, text in written.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
