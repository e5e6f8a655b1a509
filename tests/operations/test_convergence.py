"""After each apply in any sequence of manifests, the live keys match the manifest."""

import ipaddress
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.scenario import fresh_project

SOURCES = ("10.0.0.1", "10.0.0.0/8", "203.0.113.0/24", "2001:db8::/32", "0.0.0.0/0")
KEY = st.fixed_dictionaries(
    {
        "name": st.text("aé \"'`\n:#😀", max_size=4),
        "roles": st.lists(st.integers(0, 2), min_size=1, unique=True),
        "state": st.sampled_from(("enabled", "disabled")),
        "expireAt": st.sampled_from((None, "2080-05-06T07:08:09", "2090-01-01T00:00:00")),
        "ipAccessList": st.dictionaries(
            st.sampled_from(SOURCES), st.sampled_from(("", "no", "1.10"))
        ),
    }
)
HANDLE = st.sampled_from("abcd")
STEPS = st.lists(st.tuples(st.dictionaries(HANDLE, KEY), HANDLE, HANDLE), min_size=2, max_size=4)


@pytest.mark.parametrize("legacy", [False, True])
@settings(
    max_examples=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(steps=STEPS)
def test_after_each_apply_the_live_keys_match(legacy, steps):
    with (
        tempfile.TemporaryDirectory() as scratch,
        fresh_project(Path(scratch, "p"), legacy) as project,
    ):
        roles = (project.low, project.reader, project.high)
        for drawn, replaced, lost in steps:
            keys = {
                handle: {
                    **key,
                    "name": f"{handle}{key['name']}.",
                    "roles": [roles[index] for index in key["roles"]],
                    "ipAccessList": [
                        {"source": s, "description": d} for s, d in key["ipAccessList"].items()
                    ],
                }
                for handle, key in drawn.items()
            }
            project.write(keys).apply(*(("--replace", replaced) if replaced in keys else ()))
            project.assert_converged()
            assert project.names() == sorted(key["name"] for key in keys.values())
            for handle, key in keys.items():
                live = project.key(handle)
                assert (live["name"], live["state"]) == (key["name"], key["state"])
                assert live["expireAt"] == (key["expireAt"] and key["expireAt"] + ".000Z")
                assert {*live["roles"], *(r["roleName"] for r in live["assignedRoles"])} == {
                    *key["roles"]
                }
                assert {e["source"]: e["description"] for e in live["ipAccessList"]} == {
                    str(ipaddress.ip_network(source)): description
                    for source, description in drawn[handle]["ipAccessList"].items()
                }
                assert project.secret(handle)["id"] == live["id"]
            if lost in keys:
                project.org.delete(project.id_of(lost))
