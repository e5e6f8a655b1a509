"""`keyctl check` reports the edits that a merge would hold because of the policy."""


def test_too_many_deletes_give_a_finding_for_each_key(project):
    project.write({"a": {}, "b": {}}).apply()
    project.write({}, policy={"maxDeletes": 1})

    findings = project.json("check", code=2)["findings"]

    held = [(each["handle"], each["message"]) for each in findings if each["code"] == "not-applied"]
    assert held == [("a", "it cannot be applied"), ("b", "it cannot be applied")]
