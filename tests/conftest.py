import json
import os
import signal
from importlib import metadata

import pytest

pytest.register_assert_rewrite("tests.support", "tests.cloud.lifecycle")

from reconciler.sandbox import Sandbox  # noqa: E402
from tests.support import github as stand_in  # noqa: E402
from tests.support import services, timing  # noqa: E402
from tests.support.azure import Azure  # noqa: E402
from tests.support.destinations import Destinations  # noqa: E402
from tests.support.endpoints import Service  # noqa: E402
from tests.support.killer import Killer  # noqa: E402
from tests.support.project import Project  # noqa: E402
from tests.support.remote import Remote  # noqa: E402
from tests.support.windows import Windows  # noqa: E402

pytest_plugins = ["tests.support.releases"]
FOREIGN = (
    "CLICKHOUSE_",
    "AWS_",
    "GOOGLE_",
    "GCLOUD_",
    "CLOUDSDK_",
    "GCE_",
    "AZURE_",
    "MSI_",
    "IDENTITY_",
    "AZURE_",
    "KEYCTL_AZURE_",
    "VAULT_",
    "BAO_",
    "GITHUB_",
    "GH_",
    "ACTIONS_",
    "CI_",
    "TF_BUILD",
    "JENKINS_",
    "TEAMCITY_",
    "CODEBUILD_",
    "GO_PIPELINE_",
    "bamboo_",
    "INPUT_",
    "SOPS_",
    "NO_COLOR",
    "SSL_CERT_",
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "KEYCTL_X509_STRICT",
    "GIT_AUTHOR_",
    "GIT_COMMITTER_",
    "GIT_ASKPASS",
    "SSH_",
    "EMAIL",
)
# These tests play long stories, install earlier releases, or start Git hundreds of times.
SLOW_PATHS = (
    "tests/compatibility/",
    "tests/comparison/",
    "tests/history/",
    "tests/pipelines/",
    "tests/execution/test_random_faults.py",
    "tests/operations/test_outdated_manifest.py",
    "tests/operations/test_unfinished_revocations.py",
    "tests/operations/test_year_of_rotations.py",
    "tests/state/test_forged_state.py",
    "tests/state/test_git.py",
    "tests/state/test_lost_state.py",
    "tests/state/test_s3_compatible_stores.py",
    "tests/test_troubleshooting.py",
)


def pytest_configure():
    """Let the processes that tests start receive Ctrl-C, even if pytest runs in the background.

    A shell starts a background job with SIGINT ignored, and child processes inherit that.
    """
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path_factory):
    """No real credential or address can reach a test, or a process that it starts."""
    for name in list(os.environ):
        if name.startswith(FOREIGN) or name == "CI" or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in services.SEALED.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("HOME", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setenv("PATH", f"{services.BIN}{os.pathsep}{os.environ['PATH']}")
    timing.shorten(monkeypatch.setattr)


def _project(tmp_path, monkeypatch, legacy):
    with Sandbox(legacy=legacy) as sandbox:
        project = Project(tmp_path, sandbox)
        monkeypatch.chdir(tmp_path)
        for name, value in project.environment().items():
            monkeypatch.setenv(name, value)
        yield project


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder to run keyctl in, pointed at a fresh sandbox."""
    yield from _project(tmp_path, monkeypatch, legacy=False)


@pytest.fixture(params=["custom", "legacy"])
def either(request, tmp_path, monkeypatch):
    """A project on each role model."""
    yield from _project(tmp_path, monkeypatch, legacy=request.param == "legacy")


@pytest.fixture(scope="session")
def killer():
    with Killer() as server:
        yield server


@pytest.fixture(scope="session")
def moto_url():
    with services.moto() as url:
        yield url


@pytest.fixture(scope="session")
def bao_url(tmp_path_factory):
    with services.bao(tmp_path_factory.mktemp("bao")) as url:
        yield url


@pytest.fixture(scope="session")
def azure_servers(tmp_path_factory):
    with Azure(tmp_path_factory.mktemp("azure")) as servers:
        yield servers


@pytest.fixture
def azure(azure_servers, monkeypatch):
    return azure_servers.start_empty(monkeypatch)


@pytest.fixture
def aws(moto_url, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    return services.Aws(moto_url)


@pytest.fixture
def vault(bao_url, monkeypatch):
    monkeypatch.setenv("VAULT_ADDR", bao_url)
    monkeypatch.setenv("VAULT_TOKEN", services.BAO_TOKEN)
    return services.vault_client(bao_url)


@pytest.fixture
def github(monkeypatch):
    with stand_in.serving() as server:
        monkeypatch.setenv("GITHUB_API_URL", server.url)
        monkeypatch.setenv("GH_TOKEN", stand_in.ADMIN_TOKEN)
        yield server


@pytest.fixture
def remote(project, tmp_path_factory):
    return Remote(project, tmp_path_factory.mktemp("remote"))


@pytest.fixture
def places(project, aws, vault, github):
    return Destinations(project, aws=aws, vault=vault, github=github)


@pytest.fixture
def vault_may(vault, monkeypatch):
    """Gives keyctl a token with only these capabilities on the secrets."""

    def narrow(*capabilities):
        monkeypatch.setenv("VAULT_TOKEN", services.vault_token_that_may(vault, *capabilities))

    return narrow


@pytest.fixture
def installed_from(monkeypatch):
    """Sets pip's record of where keyctl was installed from."""

    def record(**content):
        monkeypatch.setattr(metadata.PathDistribution, "read_text", lambda *_: json.dumps(content))

    return record


@pytest.fixture
def windows(monkeypatch, tmp_path_factory):
    """Makes keyctl act as it does on Windows."""
    return Windows(monkeypatch, tmp_path_factory.mktemp("programs"))


@pytest.fixture
def service(project):
    return Service(project)


def is_slow(item):
    """Return whether a test belongs to `make test-slow`, which keeps `make test` quick."""
    return "killer" in item.fixturenames or item.nodeid.startswith(SLOW_PATHS)


@pytest.hookimpl(tryfirst=True)  # The marks must be in place before `-m` selects by them.
def pytest_collection_modifyitems(items):
    for item in items:
        if is_slow(item):
            item.add_marker(pytest.mark.slow)

    # The longest test starts first, so that no worker is left to run it alone at the end.
    items.sort(key=lambda item: item.path.name != "test_year_of_rotations.py")
