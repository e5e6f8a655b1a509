"""Checks GitHub workflows with actionlint."""

import subprocess

from tests.support.services import program


def run_actionlint(*workflows):
    """Fail if actionlint objects to a workflow.

    actionlint would also run shellcheck and pyflakes wherever they happen to be installed. Both are
    turned off, so that every machine gives the same verdict.
    """
    subprocess.run([program("actionlint"), "-shellcheck=", "-pyflakes=", *workflows], check=True)
