import io
import os
from contextlib import chdir, redirect_stderr, redirect_stdout
from unittest import mock

import pytest

from tests.support.project import Ran


@pytest.fixture
def in_job(project):
    """Calls a pipeline's entry point in a checkout, with a runner's variables."""

    def call(folder, main, argument, variables, code):
        out = io.StringIO()
        with (
            mock.patch.dict(os.environ, CI="true", **variables),
            chdir(folder),
            redirect_stdout(out),
            redirect_stderr(out),
        ):
            status = main(argument)
        return project.ended(Ran(status, out.getvalue(), ""), code).out

    return call
