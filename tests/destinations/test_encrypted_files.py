"""The formats of SOPS and age files, and whether the checkout has the delivered file."""

import json

import pytest
import yaml

from tests.support.destinations import FIELDS, credential_in

FILES = {"age": "secrets/app.json.age", "sops": "secrets/app.sops.yaml"}


def sops(**settings):
    return {"app": {"secret": {"sops": {"fields": FIELDS, **settings}}}}


@pytest.mark.parametrize(
    ("path", "parse"),
    [
        ("a.yml", yaml.safe_load),
        ("deep/a.json", json.loads),
        (".env", lambda text: dict(line.split("=") for line in text.splitlines())),
    ],
)
def test_sops_writes_the_format_of_the_extension(project, places, path, parse):
    places.sops_rule()
    project.write(sops(path=path)).apply()
    project.apply("--replace", "app")
    values = parse(places.sops("decrypt", path))
    assert (values.keys(), project.works(credential_in(values))) == (FIELDS.keys(), True)
    on_disk = [file.read_bytes() for file in project.folder.rglob("*") if file.is_file()]
    assert not [half for half in project.issued for data in on_disk if half.encode() in data]


def test_sops_writes_a_kubernetes_secret_under_the_rule_for_its_path(project, places):
    places.sops_rule(path_regex="^apps/k8s/", encrypted_regex="^(data|stringData)$")
    project.write(sops(path="k8s/app.yaml", kubernetes={"name": "{handle}-ch", "namespace": "etl"}))
    (project.folder / "apps").mkdir()
    (project.folder / "keys.yaml").rename("apps/keys.yaml")
    files = project.json("apply", "--auto-approve", "-f", "apps/keys.yaml")["filesToCommit"]
    assert files == ["apps/keys.state.json", "apps/k8s/app.yaml"]
    committed = yaml.safe_load((project.folder / files[1]).read_text())
    assert (committed["kind"], committed["metadata"]) == (
        "Secret",
        {"name": "app-ch", "namespace": "etl"},
    )
    assert project.works(
        credential_in(yaml.safe_load(places.sops("decrypt", files[1]))["stringData"])
    )


def test_a_sops_rule_that_leaves_the_secret_in_the_clear_is_refused(project, places):
    places.sops_rule(encrypted_regex="^CH_USER$")
    assert '"CH_PASSWORD" unencrypted' in project.write(sops(path="a.yaml")).refused()


def test_a_value_added_to_a_sops_file_is_not_lost(project, places):
    places.sops_rule()
    project.write(sops(path="a.yaml")).apply()
    places.sops("set", "a.yaml", '["DB_PASSWORD"]', '"theirs"')
    assert '"DB_PASSWORD"' in project.refused("--replace", "app")


def test_sops_overwrites_no_other_file_even_for_an_imported_key(project, places):
    places.sops_rule()
    keys = sops(path="keys.yaml")
    keys["app"]["importId"] = project.stranger("app")["id"]
    project.write(keys).apply()
    assert "would be overwritten" in project.refused("--replace", "app")


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("fate", ["never committed", "missing"])
def test_a_checkout_without_the_delivered_file_is_told(project, places, aws, kind, fate):
    file, backend = project.folder / FILES[kind], f"s3://{aws.bucket()}/keys.json"
    block = {"secret": places.block(kind, "app"), "rotation": {"every": "30d"}}
    assert FILES[kind] in project.write({"app": block}, backend=backend).apply().out
    committed = file.read_bytes()
    project.travel(days=31)
    rotated = json.loads(project.rotate("--format=json").out)
    assert (rotated["filesToCommit"], project.alarms()) == ([FILES[kind]], [])
    file.unlink() if fate == "missing" else file.write_bytes(committed)
    planned = project.run("plan", "--detailed-exitcode").err
    assert (FILES[kind] in planned, "--replace app" in planned) == (True, True)
    assert project.alarms() == [("app", "file-differs")]
    project.apply("--replace", "app")
    assert (project.alarms(), project.works(places.read(kind, "app"))) == ([], True)


def test_a_moved_file_and_other_line_endings_raise_no_alarm(project, places):
    text = {"secret": places.block("sops", "text")}
    project.write({"was": {"secret": places.block("age", "was")}, "text": text}).apply()
    file = project.folder / "secrets/text.sops.yaml"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    project.write({"app": {"secret": places.block("age", "app"), "movedFrom": "was"}, "text": text})
    files = project.json("apply", "--auto-approve")["filesToCommit"]
    assert files == ["keys.state.json", "secrets/app.json.age", "secrets/was.json.age"]
    assert project.alarms() == []
    (project.folder / FILES["age"]).write_text("another")
    assert project.alarms() == [("app", "file-differs")]


def test_without_sops_no_key_is_made(project, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    assert (
        "needs sops 3.9 or later. Put sops on PATH" in project.write(sops(path="a.yaml")).refused()
    )
