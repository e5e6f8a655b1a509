"""A plan suggests `movedFrom` where a delete and a create look like one renamed handle."""

OTHER_RANGE = {"ipAccessList": ["198.51.100.7"]}


def test_a_plain_rename_gets_a_suggestion_that_keeps_the_key(project):
    project.write({"etl": {}}).apply()
    credential = project.secret("etl")
    project.write({"loader": {}})

    assert project.run("plan").err.count("`movedFrom: etl`") == 1
    assert "movedFrom: etl" in project.run("plan", "--format", "markdown").out
    assert "`movedFrom: etl`" in project.run("plan", "--no-refresh").err

    assert "movedFrom" not in project.write({"loader": {"movedFrom": "etl"}}).apply().err
    assert project.works(credential)


def test_each_new_handle_is_offered_its_closest_match(project):
    old_keys = {"a": {"expireAfter": "90d"}, "b": {}, "c": {"name": "C"}, "d": OTHER_RANGE}
    project.write(old_keys).apply()
    project.org.update(project.id_of("b"), project.role_field(project.high))
    project.write(
        {
            "w": {"expireAfter": "90d"},
            "x": {},
            "y": {"name": "C"},
            "z": OTHER_RANGE | {"expireAfter": "9d"},
        }
    )
    warnings = project.run("plan").err
    assert warnings.count("movedFrom") == 4
    for old_handle, new_handle in zip("abcd", "wxyz", strict=True):
        assert f"`movedFrom: {old_handle}` to the block of {new_handle}." in warnings


def test_equal_matches_are_listed_and_none_is_chosen(project):
    project.write({"a": {}, "b": {}}).apply()
    warnings = project.write({"c": {}}).run("plan").err
    assert "c has the same settings as a, b" in warnings
    assert "movedFrom: " not in warnings


def test_a_key_with_other_access_is_no_rename(project):
    project.write({"etl": {}}).apply()
    project.write({"a": OTHER_RANGE, "b": {"roles": [project.reader]}})
    assert "movedFrom" not in project.run("plan").err


def test_a_revoked_key_is_not_worth_keeping(project):
    project.write({"etl": {}}).apply()
    project.run("revoke", "etl", "--auto-approve")
    assert "movedFrom" not in project.write({"loader": {}}).run("plan").err
