"""What keyctl says about the destination of an imported key, whose secret it never held."""

import pytest


def test_an_imported_keys_secret_was_never_anywhere(project):
    block = {"importId": project.stranger("app")["id"], "rotation": {"every": "30d"}}
    note = (
        "never seen its secret; the secrets folder gets a new secret at the key's rotation, due on"
    )
    assert note in project.write({"app": block}).apply().out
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
    assert "credential no longer works but is still in" in project.apply().err
    project.apply("--replace", "app")
    assert project.works(places.read(kind, "app"))
