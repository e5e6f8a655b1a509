"""The buttons, fields and variables that docs/leak.md names are those of the generated pipelines.

tests/planning/checks/test_consent.py runs the four steps for a laptop.
"""

import re

import yaml

from tests.support.services import ROOT

RUNBOOK = " ".join((ROOT / "docs/leak.md").read_text().split())


def manual_trigger(workflow_name):
    """Return what a generated workflow declares for its "Run workflow" button."""
    workflow = yaml.safe_load((ROOT / f"examples/workflows/{workflow_name}.yml").read_text())
    assert workflow["name"] == workflow_name
    return workflow[True]["workflow_dispatch"]  # YAML reads the key `on` as True.


def test_each_github_step_names_a_workflow_that_can_be_run_by_hand():
    names = re.findall(r"\*\*(keyctl-\w+)\*\*, and click \*\*Run workflow\*\*", RUNBOOK)
    assert names == ["keyctl-revoke", "keyctl-apply", "keyctl-check"]
    revoke, _, check = map(manual_trigger, names)
    assert len(revoke["inputs"]) == 1  # So the step need not name the field.
    assert check is None


def test_the_field_for_a_new_credential_has_the_quoted_label():
    [(field, label)] = re.findall(r'in the field `(\w+)`, whose label begins "(.*?)"', RUNBOOK)
    inputs = manual_trigger("keyctl-apply")["inputs"]
    assert inputs[field]["description"].startswith(label)
    assert [name for name, settings in inputs.items() if settings.get("required")] == []


def test_each_gitlab_variable_starts_its_job_without_another_click():
    pipeline = yaml.safe_load((ROOT / "examples/gitlab-ci.yml").read_text())
    steps = re.findall(r"Add the variable `(\w+)`.*?The job `([\w-]+)` starts by itself", RUNBOOK)
    assert [job for _, job in steps] == ["keyctl-revoke", "keyctl-replace"]
    for variable, job in steps:
        condition = f'$CI_PIPELINE_SOURCE == "web" && $CI_COMMIT_BRANCH == "main" && ${variable}'
        assert pipeline[job]["rules"] == [{"if": condition}]
        assert "when" not in pipeline[job]


def test_the_command_for_a_false_alarm_restores_the_same_secret_and_nothing_else(project):
    project.write({"etl": {"rotation": {"every": "30d"}}}).apply()
    credential = project.secret("etl")
    project.run("revoke", "etl", "--auto-approve")
    # A rotation falls due, and a colleague's edit awaits its apply.
    project.travel(days=31)
    project.write({"etl": {"rotation": {"every": "30d"}}, "other": {}})

    [command] = re.findall(r"`keyctl (apply --allow-reenable .*?)`", RUNBOOK)
    project.run(*command.split(), "--auto-approve")

    assert project.works(credential)
    assert project.secret("etl") == credential
    assert "other" not in project.names()
