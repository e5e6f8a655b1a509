"""A job signs in to the stand-in for Google Cloud by workload identity federation."""

import json
import os
import re
import subprocess

import pytest
import yaml

from reconciler.core.masking import Secret
from reconciler.destinations import google_access
from reconciler.destinations.google_api import SecretManagerApi
from reconciler.pipelines import gitlab, signin
from reconciler.remedies.advisor import Advisor
from reconciler.scaffold import github as github_scaffold
from reconciler.scaffold import gitlab as gitlab_scaffold
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.source import Source
from tests.support.destinations import start_driver
from tests.support.google_cloud import (
    ACCESSOR,
    ADDER,
    PROJECT,
    PROJECT_NUMBER,
    WORKLOAD_IDENTITY_USER,
    Provider,
)
from tests.support.id_tokens import ISSUER, SIGNER, github_token_service, id_token
from tests.support.project import edit_reply
from tests.support.pull_requests import merge_pull_request
from tests.support.services import ROOT
from tests.support.tls import Company

AUDIENCE = "sts.googleapis.com"
POOLS = f"projects/{PROJECT_NUMBER}/locations/global/workloadIdentityPools"
PROVIDER = f"{POOLS}/keyctl/providers/ci"
PRINCIPAL = f"principal://iam.googleapis.com/{POOLS}/keyctl/subject/main"
EMAIL = f"keyctl@{PROJECT}.iam.gserviceaccount.com"


@pytest.fixture
def store(request, project, monkeypatch):
    """A store that trusts the subject `main`. The runner's own credentials may do anything."""
    driver = start_driver(request, project, "google")
    driver.service.providers[PROVIDER] = Provider(ISSUER, SIGNER, [AUDIENCE], ["main"])
    driver.service.secrets[driver.secret_name("app")] = []
    monkeypatch.setenv("KEYCTL_GOOGLE_PROVIDER", PROVIDER)
    monkeypatch.setenv("KEYCTL_GOOGLE_SERVICE_ACCOUNT", "")
    with github_token_service(monkeypatch):
        yield driver


@pytest.fixture
def cloud(store):
    return store.service


@pytest.fixture
def service_account(store, cloud, monkeypatch, tmp_path_factory):
    """Has the job act as a service account. The library asks for its token only over TLS."""
    monkeypatch.setenv("KEYCTL_GOOGLE_SERVICE_ACCOUNT", EMAIL)
    cloud.grant(f"serviceAccount:{EMAIL}", ACCESSOR, ADDER, on=store.secret_name("app"))
    with Company(tmp_path_factory.mktemp("company")) as company:
        url = company.front(cloud.url).url
        monkeypatch.setenv("CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS", url)
        monkeypatch.setenv("SSL_CERT_FILE", company.ca_file)
        yield


@pytest.fixture
def apply_on_github(project, remote, github, store, run):
    """Merges a key for Google and another key, and runs the apply job."""

    def apply(code=0):
        keys = {"app": {"secret": store.block("app")}}
        keys["other"] = {"secret": store.places.block("age", "other")}
        project.write(keys, backend="git:keys")
        run()
        merge_pull_request(remote, github)
        return run("apply", code=code)

    return apply


def sign_in_with(token):
    return signin.sign_in([google_access.CI_ACCESS], lambda _: Secret(token), Advisor())


def layout(origin, manifest_path="keys.yaml", branch="main"):
    source = Source("https://github.com/acme/keyctl", "0" * 40)
    return Layout(manifest_path, branch, source, None, origin, frozenset(["googleSecretManager"]))


def test_on_github_the_job_writes_as_its_own_principal(project, store, cloud, apply_on_github):
    cloud.grant(PRINCIPAL, ACCESSOR, ADDER, on=store.secret_name("app"))
    log = apply_on_github().log
    assert project.works(store.read("app"))
    assert set(cloud.members_by_token.values()) == {PRINCIPAL}
    assert ("eyJ" in log, "ya29." in log) == (False, False)


def test_the_job_can_act_as_a_service_account(
    project, store, cloud, service_account, apply_on_github
):
    cloud.grant(PRINCIPAL, WORKLOAD_IDENTITY_USER, on=EMAIL)
    apply_on_github()
    assert project.works(store.read("app"))
    assert set(cloud.members_by_token.values()) == {PRINCIPAL, f"serviceAccount:{EMAIL}"}


def test_after_a_refusal_the_job_does_not_use_the_runners_credentials(
    project, cloud, apply_on_github
):
    cloud.providers[PROVIDER].subjects = ["another"]
    log = apply_on_github(code=1).log
    assert ("attribute condition" in log, 'subject "main"' in log) == (True, True)
    assert (project.names(), cloud.members_by_token) == (["other"], {})


def test_on_gitlab_the_token_in_the_pipeline_file_is_accepted(
    project, remote, store, cloud, in_job, monkeypatch
):
    cloud.grant(PRINCIPAL, ACCESSOR, ADDER, on=store.secret_name("app"))
    project.write({"app": {"secret": store.block("app")}}, backend="git:keys")
    remote.propose("start"), remote.merge("start")
    monkeypatch.setattr(gitlab, "install_extras", lambda *_, **__: None)
    variables = {"KEYCTL_FILE": "keys.yaml", "CI_COMMIT_BRANCH": "main"}
    folder = remote.checkout()
    in_job(folder, gitlab.main, "plan", variables, 0)
    assert cloud.requests == []

    files = gitlab_scaffold.pipeline_files(layout("https://gitlab.com/acme/keys"))
    write_job = yaml.safe_load(files[".gitlab/keyctl.yml"])[".keyctl-write"]
    for name, token in write_job["id_tokens"].items():
        variables[name] = id_token(token["aud"])
    in_job(folder, gitlab.main, "apply", variables, 0)
    assert project.works(store.read("app"))
    assert set(cloud.members_by_token.values()) == {PRINCIPAL}


def test_a_provider_that_does_not_allow_the_audience_is_reported(cloud):
    cloud.providers[PROVIDER].audiences = []
    (failure,) = sign_in_with(id_token(AUDIENCE)).failures.values()
    assert ("does not match" in failure, f'audience "{AUDIENCE}"' in failure) == (True, True)


@pytest.mark.parametrize(
    ("variable", "advice"),
    [
        ("KEYCTL_GOOGLE_PROVIDER", "must look like projects/PROJECT_NUMBER/"),
        ("KEYCTL_GOOGLE_SERVICE_ACCOUNT", "must be a service account's email"),
    ],
)
def test_a_malformed_variable_sends_no_token(cloud, monkeypatch, variable, advice):
    monkeypatch.setenv(variable, "keyctl/other")
    (failure,) = sign_in_with(id_token(AUDIENCE)).failures.values()
    assert (advice in failure, cloud.requests) == (True, [])


def test_a_refused_impersonation_names_the_permission_and_no_token(store, service_account):
    def echo_token(body):
        body.get("error", {})["details"] = list(store.service.members_by_token)

    store.faults.on_any_request = edit_reply(echo_token)
    (failure,) = sign_in_with(id_token(AUDIENCE)).failures.values()
    assert "iam.serviceAccounts.getAccessToken" in failure
    assert ("***" in failure, "ya29." in failure) == (True, False)


def test_a_long_job_signs_in_again_when_its_access_token_ends(store, cloud):
    store.faults.on_any_request = edit_reply(lambda body: body.update(expires_in=0))
    credentials = sign_in_with(id_token(AUDIENCE)).credential_for(google_access.CI_ACCESS)
    cloud.members_by_token.clear()
    reply = SecretManagerApi(credentials).call(f"projects/{PROJECT}/secrets/app")
    assert (reply.lacks_permission, list(cloud.members_by_token.values())) == (True, [PRINCIPAL])


def gcloud_commands_in(steps):
    """Return the shell script that init's steps ask the user to run."""
    scripts = [step.partition("\n")[2] for step in steps]
    return [script for script in scripts if script.startswith("gcloud")]


def carry_out(cloud, script):
    """Run gcloud commands through a shell, and set the stand-in up as they say."""
    script = script.replace("PROJECT_NUMBER", PROJECT_NUMBER)
    print_arguments = "gcloud() { printf '%s\\t' \"$@\"; echo; }\n"
    output = subprocess.check_output(["sh", "-c", print_arguments + script], text=True)
    for line in output.splitlines():
        words = line.split("\t")
        flags = dict(word.split("=", 1) for word in words if word.startswith("--"))
        if "create-oidc" in words:
            pool = flags["--workload-identity-pool"]
            assert len(pool) <= 32
            mapping = flags["--attribute-mapping"]
            fixed_subject = re.fullmatch(r"google.subject=(?:assertion.sub|'(.+)')", mapping)[1]
            subject = json.loads(flags["--attribute-condition"].removeprefix("assertion.sub == "))
            audiences = flags["--allowed-audiences"].split(",")
            provider = Provider(flags["--issuer-uri"], SIGNER, audiences, [subject], fixed_subject)
            cloud.providers[f"{POOLS}/{pool}/providers/{words[4]}"] = provider
        elif "add-iam-policy-binding" in words:
            resource = words[words.index("add-iam-policy-binding") + 1]
            cloud.grant(flags["--member"], flags["--role"], on=resource)


@pytest.mark.parametrize(
    ("steps", "issuer", "subject"),
    [
        (
            github_scaffold.setup_instructions(
                layout("https://github.com/acme/keys"), read_file=lambda _: ""
            ),
            "https://token.actions.githubusercontent.com",
            "repo:acme/keys:environment:clickhouse-keys",
        ),
        (
            gitlab_scaffold.setup_instructions(
                layout("https://gitlab.com/acme/keys", f"{'long-' * 8}name.yaml", "it's-$main")
            ),
            "https://gitlab.com",
            "project_path:acme/keys:ref_type:branch:ref:it's-$main",
        ),
        (
            gitlab_scaffold.setup_instructions(layout(f"https://gitlab.com/{'group/' * 15}keys")),
            "https://gitlab.com",
            f"project_path:{'group/' * 15}keys:ref_type:branch:ref:main",
        ),
    ],
    ids=["GitHub", "GitLab", "a subject of over 127 bytes"],
)
def test_the_printed_commands_admit_one_subject(cloud, steps, issuer, subject):
    carry_out(cloud, "\n".join(gcloud_commands_in(steps)))
    (provider,) = [step.partition("\n")[2] for step in steps if "GOOGLE_PROVIDER" in step]
    os.environ["KEYCTL_GOOGLE_PROVIDER"] = provider.replace("PROJECT_NUMBER", PROJECT_NUMBER)

    assert sign_in_with(id_token(AUDIENCE, f"{subject}-2", issuer)).failures
    sign_ins = sign_in_with(id_token(AUDIENCE, subject, issuer))
    api = SecretManagerApi(sign_ins.credential_for(google_access.CI_ACCESS))
    cloud.secrets["SECRET"] = []
    needed = {"permissions": ["secretmanager.versions.access", "secretmanager.versions.add"]}
    assert api.call(f"projects/{PROJECT}/secrets/SECRET:testIamPermissions", needed).body == needed


def test_the_printed_commands_leave_room_for_the_ids_in_githubs_subjects(cloud):
    name = "k" * 85
    steps = github_scaffold.setup_instructions(
        layout(f"https://github.com/acme/{name}"), read_file=lambda _: ""
    )
    prefix_with_ids = f"repo:acme@123456789/{name}@1234567890"
    script = "\n".join(gcloud_commands_in(steps))
    carry_out(cloud, script.replace(f"repo:acme/{name}", prefix_with_ids))
    os.environ["KEYCTL_GOOGLE_PROVIDER"] = f"{POOLS}/keyctl/providers/github"

    subject = f"{prefix_with_ids}:environment:clickhouse-keys"
    token = id_token(AUDIENCE, subject, "https://token.actions.githubusercontent.com")
    assert sign_in_with(token).failures == {}


def test_the_docs_show_the_commands_that_init_prints():
    page = (ROOT / "docs/stores/google.md").read_text()
    steps = github_scaffold.setup_instructions(
        layout("https://github.com/acme/keys"), read_file=lambda _: ""
    )
    assert [script in page for script in gcloud_commands_in(steps)] == [True] * 3
