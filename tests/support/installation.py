"""Helpers that install keyctl without a network."""

import os
import shutil
import sys

from tests.support.services import ROOT

PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation")


def copy_of_keyctl(folder):
    """Copy the files that a pipeline installs keyctl from into the folder, and return it."""
    for name in ("reconciler", "schemas", "locks"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "action.yml", folder)
    return folder


def offline_pip():
    """Return the variables that make pip install only from the wheels in KEYCTL_WHEELS."""
    wheels = os.environ["KEYCTL_WHEELS"]
    return {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": wheels}
