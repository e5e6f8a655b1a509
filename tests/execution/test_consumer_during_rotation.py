"""A consumer that keeps rereading its destination never gets a 401 during a rotation."""

import itertools
import threading

from tests.support.killer import KILLED


def test_no_401_through_rotations_with_a_kill_at_every_step(project, killer):
    def declare(trigger):
        return project.write({"app": {"rotation": {"trigger": str(trigger), "overlap": "1h"}}})

    def consume():
        while not done.wait(0.003):
            with turn:
                credential = project.secret("app")
                calls.append((credential["id"], project.works(credential)))

    def end_overlap():
        with turn:  # An hour cannot pass between a consumer's read and its call.
            project.travel(hours=2)
        project.apply()
        assert project.names() == ["app"]

    declare("first").apply()
    calls, done, turn = [], threading.Event(), threading.Lock()
    consumer = threading.Thread(target=consume)
    consumer.start()
    try:
        declare("second").apply()
        end_overlap()
        for step in itertools.count(1):
            ran = killer.run(declare(step), step, "apply", "--auto-approve")
            project.apply()
            end_overlap()
            if ran.code != KILLED:
                break
        declare("last").apply()
        assert consumer.is_alive()
    finally:
        done.set()
        consumer.join()
    assert (ran.code, step > 15) == (0, True)
    assert len({key_id for key_id, _ in calls}) > 15
    assert all(worked for _, worked in calls)
