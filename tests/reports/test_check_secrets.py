"""`keyctl status --check-secrets` reports a destination that lacks the current key."""

import pytest

from tests.support.destinations import FIELDS


@pytest.mark.parametrize("kind", ["vault", "aws"])
def test_check_secrets_reports_a_destination_without_the_current_key(project, places, kind):
    ((name, settings),) = places.block(kind, "app").items()
    secret = [{name: {**settings, "fields": FIELDS}}, places.block("github", "app")]
    project.write({"app": {"secret": secret}, "local": {}}).apply()
    assert (
        "app: the stored secret was not checked: GitHub"
        in project.run("status", "--check-secrets").err
    )
    places.put(kind, "app", {**places.read(kind, "app"), "CH_PASSWORD": "pasted over"})
    (project.folder / ".keyctl/secrets/local.json").unlink()
    assert project.alarms() == []
    assert project.alarms("--check-secrets") == [
        ("app", "secret-differs"),
        ("local", "secret-differs"),
    ]
    project.apply("--replace", "app", "--replace", "local")
    assert project.alarms("--check-secrets") == []
