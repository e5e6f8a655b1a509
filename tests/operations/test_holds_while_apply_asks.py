"""An apply never does work that was held in the plan which the user approved."""

import json

from tests.support.command_line import run_on_terminal

ROTATING = {"rotation": {"every": "30d"}}


def test_a_hold_that_ends_while_apply_asks_makes_the_plan_stale(project):
    project.write({"due": ROTATING, "edited": {}}).apply()
    project.travel(days=31)
    project.write({"due": ROTATING, "edited": {"name": "renamed"}})
    # The rotation is held, because it would overwrite the secret of a key outside the state.
    destination = project.folder / ".keyctl/secrets/due.json"
    destination.write_text(json.dumps(project.secret("due") | project.stranger("theirs")))
    mark = len(project.requests)

    status, seen = run_on_terminal(
        project, "apply", typed=[(b"'yes'", b"yes\n")], before_typing=destination.unlink
    )

    assert status == 1
    assert "a key that the plan showed as held (left out) would now be changed" in seen
    assert project.writes(mark) == []
