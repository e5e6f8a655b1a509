"""A message about a key that a person must find shows the name and Key ID that the console does."""

import pytest

from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, Settings


def live_key(name, suffix):
    return LiveKey("0b5f", Settings(name, frozenset(), "enabled", None, frozenset()), suffix)


@pytest.mark.parametrize("suffix", [None, ""])
def test_a_label_leaves_out_a_key_id_that_the_api_omits(suffix):
    assert label_key(live_key("etl", suffix)) == '"etl" (UUID 0b5f)'


def test_a_label_escapes_the_name_and_the_key_id():
    label = label_key(live_key('a"\n', "\x1b[0m"))
    assert label == r'"a\"\n" (Key ID ending "\u001b[0m", UUID 0b5f)'


def test_messages_about_an_unmanaged_key_label_it(project):
    project.write({"a": {}}).apply()
    key_id = project.stranger("theirs")["id"]
    label = project.label_of(key_id)

    assert label in project.run("audit", code=2).out
    assert label in project.run("revoke", "--auto-approve", key_id, code=1).err
    assert label in project.write({"a": {}, "theirs": {}}).refused()


def test_revoke_labels_the_leaked_key_and_a_key_that_it_may_have_made(project):
    project.write({"a": {"roles": ["Admin"]}}).apply()
    stray_id = project.stranger("stray")["id"]

    report = project.run("revoke", "--auto-approve", "a").out

    assert f"Disabled key {project.label_of(project.id_of('a'))}" in report
    assert project.label_of(stray_id) in report


def test_an_alarm_tells_an_old_key_from_its_successor_of_the_same_name(project):
    project.write({"a": {}}).apply()
    old_id = project.id_of("a")
    project.write({"a": {"rotation": {"trigger": "1"}}}).apply()
    project.org.update(old_id, {"expireAt": None})
    project.travel(days=2)

    assert f"its old key {project.label_of(old_id)} still works" in project.run("check", code=2).out
