"""A version of keyctl, loaded in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support.services import ROOT

WORKER = Path(__file__).with_name("worker.py")


def resolve(commit):
    """Return the commit's full hash."""
    command = ["git", "-C", ROOT, "rev-parse", "--verify", f"{commit}^{{commit}}"]
    return subprocess.check_output(command, text=True).strip()


def export(commit, folder):
    """Write the commit's files into `folder`."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


class Version:
    """The keyctl in the folder `tree`. Its process starts with the first command."""

    def __init__(self, tree):
        self._tree = tree
        self._worker = None

    def run(self, job):
        """Run one of worker.py's jobs, and return its exit status."""
        if self._worker is None:
            self._worker = subprocess.Popen(
                [sys.executable, WORKER, self._tree],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={"PATH": os.environ["PATH"], "PYTHONHASHSEED": "0", "PYTHONUTF8": "1"},
                text=True,
            )
        print(json.dumps(job), file=self._worker.stdin, flush=True)
        answer = self._worker.stdout.readline()
        if not answer:
            raise RuntimeError(f"The keyctl in {self._tree} cannot be loaded.")
        if int(answer) < 0:
            command = " ".join([job["interface"], *job["arguments"]])
            raise RuntimeError(f"`{command}` hung or was killed, with the keyctl in {self._tree}.")
        return int(answer)

    def close(self):
        if self._worker:
            self._worker.communicate()
