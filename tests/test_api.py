"""The public Python API loads a manifest, plans it and applies it."""

import pytest

import reconciler
from tests.support.project import refuse


def test_load_plan_apply(project):
    project.write({"app": {}})
    with reconciler.load("keys.yaml") as workspace:
        plan = reconciler.plan(workspace)
        assert [(change.handle, change.action) for change in plan.changes] == [("app", "create")]
        result = reconciler.apply(workspace, plan)
        assert result.outcomes[0].key_id == project.id_of("app")
        assert not reconciler.plan(workspace).has_changes
        with pytest.raises(reconciler.KeyctlError, match="stale"):
            reconciler.apply(workspace, plan)
        with pytest.raises(reconciler.KeyctlError, match="`refresh=False` cannot be applied"):
            reconciler.apply(workspace, reconciler.plan(workspace, refresh=False))


def test_a_failed_apply_raises_with_its_result(project):
    project.write({"app": {}}).fail("POST", "/keys", refuse(400, "no"))
    with reconciler.load() as workspace:
        with pytest.raises(reconciler.ApplyFailed) as failure:
            reconciler.apply(workspace)
        assert [outcome.status for outcome in failure.value.result.outcomes] == ["failed"]
        assert reconciler.apply(workspace).ok
