"""keyctl does not assume where a secret went when a state of version 2 does not record it."""

import json

import boto3
import pytest

from tests.support.destinations import FIELDS
from tests.support.locations import (
    ROTATES_MONTHLY,
    declare_destination,
)

pytestmark = pytest.mark.parametrize("version", [2], indirect=True)


def test_replace_after_upgrade_keeps_a_strangers_secret_in_another_region(
    project, places, released, monkeypatch
):
    declare_destination(project, places, "aws", fields=FIELDS)
    released("apply", "--auto-approve")
    west, name = boto3.client("secretsmanager", region_name="eu-west-1"), f"{places.prefix}/a"
    theirs = json.dumps({"CH_USER": "their", "CH_PASSWORD": "own"})
    west.create_secret(Name=name, SecretString=theirs)
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
    released("apply", "--auto-approve", "--replace", "a", code=1)
    ran = project.apply("--replace", "a", code=None)
    assert west.get_secret_value(SecretId=name)["SecretString"] == theirs, ran.text


def test_a_github_leftover_of_the_release_does_not_cover_a_strangers_value(
    project, places, github, released
):
    keys = {"a": {"secret": places.block("github", "a")}}
    project.write(keys)
    released("apply", "--auto-approve")
    project.rotate()
    project.write({}).apply()
    github.secrets[None].update(theirs := dict.fromkeys(github.secrets[None], "theirs"))
    github.updated = dict.fromkeys(github.updated, "2099-01-01T00:00:00Z")
    ran = project.write(keys).apply(code=None)
    assert github.secrets[None] == theirs, ran.text


def test_a_move_after_upgrade_checks_the_declared_region(project, places, released):
    declare_destination(project, places, "aws")
    released("apply", "--auto-approve")
    secret = {"awsSecretsManager": {"name": f"{places.prefix}/a", "region": "eu-west-1"}}
    assert (
        "no longer has"
        in project.write({"b": {**ROTATES_MONTHLY, "movedFrom": "a", "secret": secret}}).refused()
    )
