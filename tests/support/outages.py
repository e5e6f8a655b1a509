"""A helper that interrupts an apply with an outage of the sandbox."""

from tests.support.project import refuse


def apply_during_outage(project, *arguments, arrives=True):
    """Run an apply whose create gets no answer, because the API goes down.

    `arrives` says whether the API creates the key before it goes down.
    """

    def outage(request, serve):
        project.fail("*", "", refuse(503), times=-1)
        if arrives:
            serve(request)

    project.fail("POST", "/keys", outage)
    project.apply(*arguments, code=1)
    project.faults.clear()
