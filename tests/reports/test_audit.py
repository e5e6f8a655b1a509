"""The findings and the exit status of `keyctl audit`."""

from tests.support.project import FAR


def test_audit_judges_every_key(project):
    keys = {
        "fine": {"expireAt": FAR},
        "expired": {"expireAfter": "50d"},
        "expiring": {"expireAfter": "110d"},
        "overdue": {"expireAt": FAR, "rotation": {"every": "90d"}},
    }
    project.write(keys).apply()
    project.stranger("wild", ipAccessList=[{"source": "0.0.0.0/0"}])
    project.travel(days=100)
    for handle in keys:
        project.works(project.secret(handle))

    def codes(*arguments):
        found = {}
        for finding in project.json("audit", *arguments, code=2)["findings"]:
            assert finding["remedy"]
            found.setdefault(finding["name"], set()).add(finding["code"])
        return found

    assert codes() == {
        "sandbox admin": {"admin-role", "never-expires", "unmanaged"},
        "wild": {"open-access", "never-expires", "unmanaged", "unused"},
        "expired": {"expired", "unused"},
        "expiring": {"expiring"},
        "overdue": {"rotation-overdue"},
    }
    relaxed = codes("--unused-for", "200d", "--expiring-within", "1d")
    assert ("expiring" in relaxed, relaxed["expired"]) == (False, {"expired"})
    (project.folder / "keys.yaml").unlink()
    for form in ("text", "markdown"):
        assert "open-access" in project.run("audit", "--format", form, code=2).out


def test_audit_fails_only_on_the_chosen_findings(project):
    project.write({"etl": {}}).apply()
    assert "never-expires" in project.run("audit", "--fail-on", "open-access").out
    project.run("audit", "--fail-on", "open-access", "--fail-on", "never-expires", code=2)
    assert "rotation-overdue" in project.run("audit", "--fail-on", "open", code=1).err
