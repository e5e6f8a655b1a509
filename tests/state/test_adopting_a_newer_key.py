"""What becomes of the recorded key when an import adopts the newer key that the state missed."""

from tests.support.project import refuse


def test_a_leaked_key_with_no_expiry_is_still_revoked(project, places):
    key = {"secret": places.block("age", "a")}
    project.write({"a": key}).apply()
    leaked = places.read("age", "a")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)

    project.travel(minutes=5)
    newer = project.stranger("a")
    project.write({"a": {**key, "importId": newer["id"]}}).apply()
    assert project.alarms() == [("a", "revocation-pending")]

    project.rotate()
    assert not project.works(leaked)
    assert project.id_of("a") == newer["id"]
    project.assert_converged()
