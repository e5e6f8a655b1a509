"""A copy of keyctl that is installed away from the checkout runs."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.installation import OFFLINE, PIP
from tests.support.services import ROOT


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_runs(tmp_path, way):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for name in ("reconciler", "schemas", "locks"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, source], check=True)
        (package,) = tmp_path.glob("clickhouse_keyctl-*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.test")
        for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "all")):
            subprocess.run([*git, *step], check=True)
        package = f"git+{source.as_uri()}"
    subprocess.run(
        [*PIP, "install", *OFFLINE, "--no-compile", "--target", site, package], check=True
    )
    shutil.rmtree(source)
    work.mkdir()
    shutil.copy(ROOT / "examples/keys.yaml", work)

    def run(*command):
        env = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=work, env=env, text=True)

    assert run(sys.executable, "-c", "import reconciler as r; print(r.__file__)").startswith(
        str(site)
    )
    assert (site / "reconciler/py.typed").exists()
    assert (site / "reconciler/locks/age.txt").exists()
    templates = list((ROOT / "reconciler/scaffold/templates").glob("*/*.yml"))
    assert templates
    for template in templates:
        assert (site / template.relative_to(ROOT)).read_bytes() == template.read_bytes()
    assert "3 created" in run(site / "bin/keyctl", "apply", "--sandbox", "--auto-approve")
    assert "No changes" in run(site / "bin/clickhouse-keyctl", "plan", "--sandbox")
