"""A helper that takes a change through a pull request on the stand-in for GitHub."""


def merge_pull_request(remote, github, branch="change"):
    """Propose the project's changes on a branch, and merge them as the next pull request."""
    remote.propose(branch)
    github.merges[remote.merge(branch)] = remote.pull_request
    remote.pull_request += 1
