"""A bare Git remote, a team's clone of it, and a fresh checkout for each job."""

import itertools
import subprocess

SOURCE = f"https://github.com/your-org/keyctl@{'0' * 40}"


def git(folder, *arguments):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.test")
    ran = subprocess.run(
        ["git", "-C", folder, *identity, *arguments], capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.strip()


class Remote:
    def __init__(self, clone, scratch):
        self.clone, self.scratch, self.bare = clone, scratch, scratch / "origin.git"
        self._numbers = itertools.count()
        git(scratch, "init", "--bare", "--initial-branch=main", self.bare)
        git(clone, "init", "--initial-branch=main")
        git(clone, "remote", "add", "origin", self.bare.as_uri())
        git(clone, "commit", "--allow-empty", "-m", "Start")
        git(clone, "push", "origin", "main")

    def pull(self):
        git(self.clone, "pull", "origin", "main")

    def propose(self, branch):
        """Commit the clone's edits on a branch."""
        git(self.clone, "switch", "-c", branch)
        git(self.clone, "add", ".")
        git(self.clone, "commit", "-m", branch)
        git(self.clone, "push", "origin", branch)
        git(self.clone, "switch", "main")

    def merge(self, branch):
        """Squash it, as GitHub can on a protected branch too. Returns the new commit."""
        self.pull()
        git(self.clone, "fetch", "origin", branch)
        git(self.clone, "merge", "--squash", "FETCH_HEAD")
        git(self.clone, "commit", "-m", f"Merge {branch}")
        git(self.bare, "fetch", self.clone, "main:main")
        return git(self.clone, "rev-parse", "HEAD")

    def protect(self, pattern="refs/heads/main"):
        hook = self.bare / "hooks/update"
        hook.write_text(
            f'#!/bin/sh\ncase "$1" in {pattern}) echo protected branch; exit 1;; esac\n'
        )
        hook.chmod(0o755)

    def checkout(self, branch="main"):
        folder = self.scratch / f"job-{next(self._numbers)}"
        git(self.scratch, "clone", "--depth=1", "--branch", branch, self.bare.as_uri(), folder)
        return folder

    def rescues(self):
        return git(self.bare, "branch", "--list", "keyctl-rescue/*").split()
