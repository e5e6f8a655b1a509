"""To answer `no` is the user's choice, so keyctl does not call it an error."""

import pytest

from reconciler.cli import console


@pytest.mark.parametrize("line", ["apply --replace etl", "rotate etl", "destroy", "revoke etl"])
def test_a_declined_command_exits_with_1_and_prints_no_error(project, monkeypatch, line):
    project.write({"etl": {}}).apply()
    monkeypatch.setattr(console, "ask_for_approval", lambda question, alternatives: False)
    ran = project.run(*line.split(), code=1)
    assert "Cancelled, because the answer was not 'yes'. Nothing was changed." in ran.err
    assert "error" not in ran.err
