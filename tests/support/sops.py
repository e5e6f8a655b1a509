"""Helpers that treat a SOPS file as a team does."""

import pyrage

DATA_ONLY = {"encrypted_regex": "^(data|stringData)$"}


def add_sops_recipient(places, path):
    """Encrypt a SOPS file for one more recipient, as a team does when someone joins."""
    recipients = (places.identity, pyrage.x25519.Identity.generate())
    places.sops_rule(age=",".join(str(each.to_public()) for each in recipients), **DATA_ONLY)
    before = (places.project.folder / path).read_bytes()
    places.sops("updatekeys", "--yes", path)
    assert (places.project.folder / path).read_bytes() != before
