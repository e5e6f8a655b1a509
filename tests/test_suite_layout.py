"""Test modules share code only through helper modules and fixtures."""

import ast
from importlib.util import resolve_name

import pytest

from tests.support.services import ROOT

TESTS = ROOT / "tests"


def imported_names(source, package):
    """Yield the full dotted name of everything that the source imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{module}.{alias.name}"


def forbidden_imports(source, package):
    """Return the names that the source imports from a test module or a conftest.py."""
    forbidden = []
    for name in imported_names(source, package):
        top, *parts = name.split(".")
        if top == "tests" and any(part == "conftest" or part.startswith("test_") for part in parts):
            forbidden.append(name)
    return forbidden


def test_nothing_imports_from_a_test_module_or_a_conftest():
    offences = []
    for path in sorted(TESTS.rglob("*.py")):
        relative = path.relative_to(ROOT)
        package = ".".join(relative.parent.parts)
        for name in forbidden_imports(path.read_text(), package):
            offences.append(f"{relative} imports {name}")
    assert offences == [], "Move what these modules share into tests/support/."


@pytest.mark.parametrize(
    "statement",
    [
        "import tests.cli.test_hash",
        "from tests.cli import test_hash",
        "from tests.cli.test_hash import hashed",
        "from tests.conftest import FOREIGN",
        "from .test_hash import hashed",
        "from .. import conftest",
    ],
)
def test_each_form_of_a_forbidden_import_is_recognized(statement):
    assert len(forbidden_imports(statement, "tests.cli")) == 1
