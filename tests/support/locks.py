"""`make lock`: writes locks/ again, with the newest versions that pyproject.toml allows."""

import re
import subprocess
import tomllib

from tests.support.services import BIN, ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
CLI = [each for each in PROJECT["dependencies"] if each.startswith(("click", "rich"))]
# What each lock is made from. The base is all that the Action needs, and the others leave it out.
WANTED = {
    "base": [each for each in PROJECT["dependencies"] if each not in CLI],
    "cli": CLI,
    **{name: listed for name, listed in EXTRAS.items() if name not in ("test", "lint")},
}


def header(name):
    return f"# Written by `make lock`, for: {', '.join(WANTED[name])}\n"


def entries(text):
    """Each package's name, and its lines."""
    return [
        (found[1], found[0]) for found in re.finditer(r"^([\w.-]+)==.*\n(?: .*\n)*", text, re.M)
    ]


def _resolve(requirements):
    python = PROJECT["requires-python"].removeprefix(">=")
    options = ("--universal", "--generate-hashes", "--no-header", "--no-annotate", "--quiet")
    command = [BIN / "uv", "pip", "compile", "-", f"--python-version={python}", *options]
    return entries(subprocess.check_output(command, input="\n".join(requirements), text=True))


def main():
    every = _resolve([each for listed in WANTED.values() for each in listed])
    base = {package for package, _ in _resolve(WANTED["base"])}
    for name, listed in WANTED.items():
        needed = base if name == "base" else {package for package, _ in _resolve(listed)} - base
        text = "".join(lines for package, lines in every if package in needed)
        (ROOT / f"locks/{name}.txt").write_text(header(name) + text)


if __name__ == "__main__":
    main()
