"""A user who gives a key's name in place of its handle is told the handle."""

import pytest


@pytest.mark.parametrize("name", ["Grafana prod dashboards", "Grafana"])
@pytest.mark.parametrize("command", ["rotate", "output", "plan --target", "plan --replace"])
def test_a_name_leads_to_its_handle(project, command, name):
    project.write({"charts": {"name": name}}).apply()

    error = project.run(*command.split(), name, code=1).err

    assert "The key with that name has the handle charts." in error
