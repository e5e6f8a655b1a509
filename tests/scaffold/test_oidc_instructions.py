"""The OIDC subjects and roles that `keyctl init` tells the user to trust."""

import json

import pytest

from reconciler.scaffold import github, gitlab
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.oidc_subjects import github_identities, gitlab_identities
from reconciler.scaffold.source import Source, normalize_git_url
from tests.support.services import ROOT

GITHUB_ISSUER = "https://token.actions.githubusercontent.com"


def layout(origin, *kinds, backend=None, manifest_path="keys.yaml", branch="main"):
    return Layout(
        manifest_path=manifest_path,
        branch=branch,
        source=Source("https://github.com/acme/keyctl", "0" * 40),
        backend=backend,
        origin_url=normalize_git_url(origin),
        destination_kinds=frozenset(kinds),
    )


def github_steps(*kinds, origin="git@github.com:acme/keys.git", **facts):
    return github.setup_instructions(layout(origin, *kinds, **facts), read_file=lambda _: "")


def trusted_subjects(steps):
    """Return the subjects in each AWS trust policy among the steps."""
    policies = [json.loads(step.partition("\n")[2]) for step in steps if "trust policy" in step]
    conditions = [policy["Statement"]["Condition"]["StringLike"] for policy in policies]
    return [subjects for condition in conditions for subjects in condition.values()]


@pytest.mark.parametrize(
    ("origin", "issuer", "repository"),
    [
        ("git@github.com:Acme/keys.git", GITHUB_ISSUER, "Acme/keys"),
        ("git@work:acme/keys.git", GITHUB_ISSUER, "acme/keys"),
        ("https://a:token@git.acme.test/a/k.git", "https://git.acme.test/_services/token", "a/k"),
        ("acme@acme.ghe.com:a/k.git", "https://token.actions.acme.ghe.com", "a/k"),
        ("https://github.com/a/$(k)", GITHUB_ISSUER, "OWNER/REPOSITORY"),
        ("", GITHUB_ISSUER, "OWNER/REPOSITORY"),
    ],
)
def test_githubs_issuer_and_subject_follow_the_origin(origin, issuer, repository):
    jobs = github_identities(layout(origin, manifest_path="prod.yaml"))
    assert jobs.issuer == issuer
    assert jobs.write_subject == f"repo:{repository}:environment:clickhouse-prod"
    asks_for_ids = f"repos/{repository}/actions/oidc/customization/sub" in str(jobs.caveats)
    assert asks_for_ids == ("_services" not in issuer)


@pytest.mark.parametrize(
    ("origin", "issuer"),
    [
        ("git@gitlab.com:acme/data/keys.git", "https://gitlab.com"),
        ("ssh://git@altssh.gitlab.com:443/acme/data/keys.git", "https://gitlab.com"),
        ("https://git.acme.test:8443/acme/data/keys.git", "https://git.acme.test:8443"),
        ("git@work:acme/data/keys.git", "https://GITLAB_HOST"),
    ],
)
def test_gitlabs_issuer_and_subject_follow_the_origin(origin, issuer):
    jobs = gitlab_identities(layout(origin, branch="release"))
    assert jobs.issuer == issuer
    assert jobs.write_subject == "project_path:acme/data/keys:ref_type:branch:ref:release"


def test_only_a_state_on_s3_gets_a_role_for_plans():
    write_subjects = ["repo:acme/keys:environment:clickhouse-keys"]
    read_subjects = [
        "repo:acme/keys:pull_request",
        "repo:acme/keys:ref:refs/heads/gh-readonly-queue/main/*",
        "repo:acme/keys:ref:refs/heads/main",
    ]
    assert trusted_subjects(github_steps(backend="s3://b/o")) == [write_subjects, read_subjects]
    assert trusted_subjects(github_steps("awsSecretsManager")) == [write_subjects]
    assert "pull_request" not in str(github_steps("awsSecretsManager", "vault"))
    assert "subject" not in str(github_steps("age", "github"))


def test_on_gitlab_only_the_main_branch_gets_the_role_that_writes():
    steps = gitlab.setup_instructions(layout("git@gitlab.com:a/k.git", backend="s3://b/o"))
    prefix = "project_path:a/k:ref_type:branch:ref"
    assert trusted_subjects(steps) == [[f"{prefix}:main"], [f"{prefix}:*"]]


def test_the_docs_show_the_issuers_and_subjects_that_init_prints():
    page = (ROOT / "docs/oidc.md").read_text()
    for jobs in (
        github_identities(layout("git@github.com:acme/keys.git")),
        gitlab_identities(layout("git@gitlab.com:acme/keys.git")),
    ):
        for value in (jobs.issuer, jobs.write_subject, *jobs.read_subjects):
            assert f"`{value}`" in page


def examples_to_copy(steps):
    """Return the commands and values that init's steps print below their first lines."""
    examples = [step.partition("\n")[2] for step in steps if "OIDC tokens" not in step]
    return [example for example in examples if example]


@pytest.mark.parametrize(
    ("kind", "page_name", "example_count"),
    [
        ("vault", "vault.md", 1),
        ("awsSecretsManager", "aws.md", 1),
        ("azureKeyVault", "azure.md", 2),
    ],
)
def test_the_docs_show_the_commands_that_init_prints(kind, page_name, example_count):
    """The first two examples are about GitHub's subjects, and are the same for every store."""
    shared_page = (ROOT / "docs/oidc.md").read_text()
    store_page = (ROOT / "docs/stores" / page_name).read_text()

    examples = examples_to_copy(github_steps(kind))
    assert [example in shared_page for example in examples[:2]] == [True] * 2
    assert [example in store_page for example in examples[2:]] == [True] * example_count
