"""What keyctl says of a secret is so."""

import pytest

from tests.support.destinations import FIELDS

RECIPIENT = "age1swl9auq8tykwhsl82spskqk34h9qkhm0p62s9lcxnt0xqwkqxypsj3dape"
PLUGIN = "age1yubikey1qwt50d05nh5vutpdzmlg5wn80xq5negm4uj9ghv0snvdd3yysf5yw3rhl3t"


@pytest.mark.parametrize("kind", ["vault", "aws"])
def test_check_secrets_reports_a_destination_without_the_current_key(project, places, kind):
    ((name, settings),) = places.block(kind, "app").items()
    secret = [{name: {**settings, "fields": FIELDS}}, places.block("github", "app")]
    project.write({"app": {"secret": secret}, "local": {}}).apply()
    assert "app: not checked: GitHub" in project.run("status", "--check-secrets").err
    places.put(kind, "app", {**places.read(kind, "app"), "CH_PASSWORD": "pasted over"})
    (project.folder / ".keyctl/secrets/local.json").unlink()
    assert project.alarms() == []
    assert project.alarms("--check-secrets") == [
        ("app", "secret-differs"),
        ("local", "secret-differs"),
    ]
    project.apply("--replace", "app", "--replace", "local")
    assert project.alarms("--check-secrets") == []


def test_an_imported_keys_secret_was_never_anywhere(project):
    block = {"importId": project.stranger("app")["id"], "rotation": {"every": "30d"}}
    assert "never held its secret; the secrets folder gets one at its rotation, due on" in (
        project.write({"app": block}).apply().out
    )
    project.write({})
    for command in (["plan"], ["status", "--check-secrets"], ["state", "show"]):
        out = project.run(*command).out
        assert ("never held" in out, "secrets folder" in out) == (True, False)
    project.write({"app": block}).apply("--replace", "app")
    assert "secrets folder" in project.run("status").out


@pytest.mark.parametrize("kind", ["shared", "age"])
def test_importing_over_a_deleted_key_warns_of_the_dead_credential(project, places, kind):
    block = {"secret": places.block(kind, "app")}
    project.write({"app": block}).apply()
    project.org.delete(project.id_of("app"))
    project.write({"app": {**block, "importId": project.stranger("app")["id"]}})
    assert "dead credential is still in" in project.apply().err
    project.apply("--replace", "app")
    assert project.works(places.read(kind, "app"))


def test_the_handle_is_filled_in(project):
    secret = [
        {"vault": {"path": "apps/{handle}/ch"}},
        {"awsSecretsManager": {"name": "{handle}-ch"}},
        {"age": {"recipients": [RECIPIENT], "path": "{handle}.age"}},
        {"command": ["store", "{handle}", "not-{handle}"]},
    ]
    project.write({"a": {}, "b": {}}, defaults={"secret": secret})
    out = project.run("plan").out
    assert all(text in out for text in ('"apps/b/ch"', '"b-ch"', '"b.age"', '"b", "not-{handle}"'))


@pytest.mark.parametrize(
    ("secret", "said"),
    [
        (f"{{age: {{recipients: [{RECIPIENT.replace('swl', 'swk')}]}}}}", "checksum is wrong"),
        (f"{{age: {{recipients: [{RECIPIENT[:-1]}]}}}}", "checksum is wrong"),
        (f"{{age: {{recipients: [{PLUGIN}]}}}}", '"yubikey" plugin'),
        ("{age: {recipients: [ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAA]}}", "not a whole SSH"),
        (f"{{age: {{recipients: [{RECIPIENT}], path: '.{{handle}}/a.age'}}}}", "stays inside"),
        ("{vault: {path: apps/{handle}}}", "needs quotes"),
        ("{command: [store, {handle}]}", "needs quotes"),
        ("{vault: {path: a, fields: {USER: keyId}}}", "gets keySecret"),
        ("{vault: {path: a, fields: {USER: keyID}}}", 'Did you mean "keyId"'),
        ("{vault: {path: a, fields: {}}}", "must not be empty"),
        ("{vault: {path: a, fields: {keyId: username}}}", "wrong way round"),
        ("{vault: {path: a}, fields: {a: keyId}}", "Indent it under"),
        ("[]", "must not be empty"),
        ("{vault: {path: a}, command: [b]}", "use a list"),
        ("[{vault: {path: a}}, {vault: {path: a}}]", "write to the same place"),
        ("{github: {repository: acme}}", "OWNER/NAME"),
        ("{github: {repository: acme/..}}", "OWNER/NAME"),
        (
            "{github: {repository: a/b, fields: {GITHUB_KEY: keyId, b: keySecret}}}",
            "GitHub refuses",
        ),
        ("{github: {repository: a/b, fields: {B: keyId, b: keySecret}}}", "only in case"),
        ("{sops: {path: ../a.yaml}}", "stays inside"),
        ("{sops: {path: a.txt}}", "must end in"),
        ("{sops: {path: keys.state.json}}", "belongs to keyctl"),
        ("{sops: {path: a.env, kubernetes: {name: a}}}", "needs a .yaml"),
        ("{sops: {path: a.yaml, kubernetes: {name: My_Secret}}}", "Kubernetes refuses"),
        ("{sops: {path: a.env, fields: {a b: keyId, c: keySecret}}}", "cannot be a field's name"),
    ],
)
def test_validate_names_the_cause_and_the_place(project, secret, said):
    text = (
        f"version: 1\nkeys:\n  git:\n    roles: [a]\n    ipAccessList: []\n    secret: {secret}\n"
    )
    (project.folder / "keys.yaml").write_text(text)
    error = project.run("validate", code=1).err
    assert (error.startswith("keys.yaml:6:"), said in error) == (True, True), error
