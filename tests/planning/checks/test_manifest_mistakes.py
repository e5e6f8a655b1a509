"""How keyctl handles common mistakes in a manifest, such as a past date or a doubtful value."""

from datetime import timedelta

import pytest
import yaml

EVERY = {"every": "30d"}


def test_a_key_whose_date_has_passed_is_not_rotated_and_stops_nothing(project):
    end = (project.org.now() + timedelta(days=10)).isoformat()
    project.write({"ends": {"expireAt": end}, "etl": {}}, defaults={"rotation": EVERY})
    assert "sooner than `rotation.every`" in project.run("validate").err
    project.apply()
    project.travel(days=31)
    assert "so the key is not rotated" in project.rotate().err
    assert project.names() == ["ends", "etl", "etl"]
    project.assert_converged()


@pytest.mark.parametrize(
    ("block", "said"),
    [
        ({"expireAfter": "6m"}, "`m` means minutes. If you mean 6 months, write 180d"),
        ({"rotation": {"every": "3m", "overlap": "1m"}}, "rotation.every: `m` means minutes"),
        ({"ipAccessList": ["0.0.0.0"]}, "write 0.0.0.0/0"),
        ({"ipAccessList": [{"source": "::/128"}]}, "write ::/0"),
    ],
)
def test_a_doubtful_value_gets_one_warning(project, block, said):
    (found,) = project.write({"app": block}).json("validate")["diagnostics"]
    assert (found["severity"], said in found["message"]) == ("warning", True)


def test_a_bare_zero_address_counts_as_open(project):
    assert project.write({"app": {"ipAccessList": ["0.0.0.0"]}}).risks() == ["open-access"]
    project.write({"app": {"ipAccessList": ["0.0.0.0"]}}, policy={"forbidOpenAccess": True})
    assert "forbidOpenAccess" in project.refused()
    assert "write 0.0.0.0/0" in project.write({"app": {"ipAccessList": ["Anywhere"]}}).refused()


def test_the_consoles_key_id_is_explained_and_not_repeated(project):
    key_id = project.stranger("app")["keyId"]
    error = project.write({"app": {"importId": key_id}}).refused()
    assert ("two IDs" in error, "`keyctl import`" in error, key_id in error) == (True, True, False)


def test_an_imported_block_under_a_default_rotation_changes_no_live_key(project):
    project.stranger("app")
    project.travel(days=100)
    block = yaml.safe_load(project.run("import").out)["keys"]["app"]
    project.write({"app": block}, defaults={"rotation": EVERY})
    assert project.actions() == [("app", "import")]
    project.write({"app": {**block, "rotation": EVERY}})
    assert "imports the key and replaces it" in project.run("plan").out
    assert project.risks() == ["destination-changed"]
