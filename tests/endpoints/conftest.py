import pytest

from tests.support.endpoints import Service


@pytest.fixture
def service(project):
    return Service(project)
