"""A job signs in by OIDC to OpenBao's JWT method and to moto's STS."""

import os
import uuid

import boto3
import pytest
from joserfc import jwt
from joserfc.jwk import ECKey

from reconciler.pipelines import gitlab, signin
from reconciler.sandbox import Sandbox
from reconciler.sandbox.messages import Reply
from tests.support.pull_requests import merge_pull_request

SIGNER = ECKey.generate_key("P-256")
ROLE = "arn:aws:iam::210987654321:role/keyctl"  # Not moto's own account.


def id_token(audience):
    return jwt.encode(
        {"alg": "ES256"}, {"aud": audience, "sub": "main", "nbf": 1, "exp": 2**32}, SIGNER
    )


@pytest.fixture
def issuer(monkeypatch):
    def answer(request, _):
        if request.headers.get("authorization") != "Bearer the-runners-token":
            return Reply(401, {})
        return Reply(200, {"value": id_token(request.query["audience"])})

    with Sandbox() as server:
        server.intercept = answer
        monkeypatch.setenv("ACTIONS_ID_TOKEN_REQUEST_URL", f"{server.url}/token?api-version=2")
        monkeypatch.setenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "the-runners-token")
        yield
    boto3.setup_default_session()


@pytest.fixture
def vault_role(vault, monkeypatch):
    mount, public = uuid.uuid4().hex, SIGNER.as_pem(private=False).decode()
    vault.sys.create_or_update_acl_policy(
        mount, 'path "secret/data/*" {capabilities = ["create", "update", "read"]}'
    )
    vault.sys.enable_auth_method("jwt", path=mount)
    vault.write_data(f"auth/{mount}/config", data={"jwt_validation_pubkeys": [public]})
    role = {"role_type": "jwt", "user_claim": "sub", "bound_audiences": ["keyctl"]}
    vault.write_data(f"auth/{mount}/role/ci", data={**role, "policies": [mount], "ttl": "15m"})
    for name, value in {"ROLE": "ci", "AUTH_PATH": mount, "TOKEN": "", "NAMESPACE": ""}.items():
        monkeypatch.setenv(f"VAULT_{name}", value)


def propose(project, remote, github, places, run, *kinds):
    keys = {
        kind: {"secret": places.block(kind, kind), "rotation": {"every": "9d"}} for kind in kinds
    }
    project.write(keys, backend="git:keys")
    run()
    merge_pull_request(remote, github)


def test_no_stored_token_is_needed(
    project, remote, github, places, run, issuer, vault_role, monkeypatch
):
    monkeypatch.setenv("KEYCTL_AWS_ROLE", ROLE)
    propose(project, remote, github, places, run, "vault", "aws")
    assert "eyJ" not in run("apply").log
    assert project.works(places.read("vault", "vault"))
    assert "210987654321" in str(project.state()["keys"]["aws"])
    run("rotate")


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("VAULT_ROLE", "other", "could not be found"),
        ("ACTIONS_ID_TOKEN_REQUEST_URL", "", "id-token: write"),
        ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "wrong", "GitHub gave no OIDC token"),
    ],
)
def test_a_failed_sign_in_says_why_and_holds_up_no_other_key(
    project, remote, github, places, run, issuer, vault_role, monkeypatch, name, value, said
):
    monkeypatch.setenv(name, value)
    propose(project, remote, github, places, run, "vault", "age")
    assert (said in run("apply", code=1).log, project.names()) == (True, ["age"])


def test_on_gitlab(project, remote, places, in_job, vault_role):
    project.write({"a": {"secret": places.block("vault", "a")}}, backend="git:keys")
    remote.propose("start"), remote.merge("start")
    variables = {"KEYCTL_FILE": "keys.yaml", "CI_COMMIT_BRANCH": "main"}
    folder = remote.checkout()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gitlab, "install_extras", lambda *_, **__: None)
        in_job(folder, gitlab.main, "plan", variables, 0)
        variables["KEYCTL_VAULT_ID_TOKEN"] = id_token("keyctl")
        in_job(folder, gitlab.main, "apply", variables, 0)
    assert (project.works(places.read("vault", "a")), os.environ["VAULT_TOKEN"]) == (True, "")


def test_the_runners_own_aws_credentials_do_not_stand_in(issuer, aws, monkeypatch):
    monkeypatch.setenv("KEYCTL_AWS_ROLE", ROLE)
    monkeypatch.setenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "wrong")
    (trouble,) = signin.sign_in({"aws"}, signin.github_id_token)
    assert "KEYCTL_AWS_ROLE" in trouble.message
    assert boto3.Session().get_credentials().access_key == "none"
