"""How a CI job reaches AWS, for secrets in Secrets Manager and for a state on S3."""

import json
import os

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.model.ci_access import CiAccess, GetIdToken, JobVariable, OidcSignIn, PipelineFacts
from reconciler.system import aws

_AUDIENCE = "sts.amazonaws.com"
_ROLE = JobVariable(
    "KEYCTL_AWS_ROLE", github_name_for_reading="KEYCTL_AWS_READ_ROLE", is_per_manifest=True
)
_REGION = JobVariable("AWS_DEFAULT_REGION", github_name="AWS_REGION")


def _assume_role(get_id_token: GetIdToken) -> None:
    """Assume an AWS role with the job's OIDC token, and put its credentials in the environment."""
    # Override the runner's own credentials first. If the sign-in fails, they must not be used to
    # deliver a secret to another account.
    os.environ["AWS_ACCESS_KEY_ID"] = "none"
    os.environ["AWS_SECRET_ACCESS_KEY"] = "none"

    sts = aws.client("sts", "signing in")
    id_token = get_id_token()
    try:
        reply = sts.assume_role_with_web_identity(
            RoleArn=_ROLE.read(), RoleSessionName="keyctl", WebIdentityToken=id_token.reveal()
        )
    except aws.failures() as error:
        raise KeyctlError(aws.describe(error)) from None

    credentials = reply["Credentials"]
    os.environ["AWS_ACCESS_KEY_ID"] = credentials["AccessKeyId"]
    # Wrapping a value in Secret makes keyctl mask it in all output.
    os.environ["AWS_SECRET_ACCESS_KEY"] = Secret(credentials["SecretAccessKey"]).reveal()
    os.environ["AWS_SESSION_TOKEN"] = Secret(credentials["SessionToken"]).reveal()
    aws.forget_credentials()  # So that later AWS clients read the new credentials.


def _variable_steps(pipeline: PipelineFacts) -> list[str]:
    """Tell the user which CI variables must name the pipeline's AWS roles and region."""
    write_role_step = (
        f"For the environment {pipeline.names.environment}, set the variable "
        f"{pipeline.name_to_set(_ROLE)} to the AWS role for the jobs that change keys. They sign "
        "in to that role through OIDC. Set AWS_REGION for all jobs, unless it is set already."
    )
    if _read_only_jobs_need_role(pipeline):
        return [_instruction_for_read_only_role(pipeline), write_role_step]
    return [write_role_step]


def _read_only_jobs_need_role(pipeline: PipelineFacts) -> bool:
    """Return whether the read-only CI jobs sign in to AWS, as they do if the state is on S3."""
    identities_that_sign_in_to_read = pipeline.read_subjects
    return bool(identities_that_sign_in_to_read)


def _instruction_for_read_only_role(pipeline: PipelineFacts) -> str:
    """Return the set-up instruction to put the read-only AWS role in a CI variable."""
    # The CI jobs that only read the state on S3 take their AWS role from this variable.
    variable_name = pipeline.name_to_set(_ROLE, for_reading=True)
    if pipeline.is_on_github:
        return (
            f"Set the repository variable {variable_name} to the AWS role that reads the state. "
            "The jobs sign in to that role through OIDC."
        )
    # The pipeline is on GitLab, where those jobs have an environment of their own.
    return (
        f"For the environment {pipeline.names.environment}-read, set {variable_name} to an AWS "
        "role that only reads the state."
    )


def _trust_steps(pipeline: PipelineFacts) -> list[str]:
    """List the steps that give each AWS role of the pipeline its trust policy."""
    steps = [
        f"In AWS IAM, add the identity provider {pipeline.issuer} with the audience {_AUDIENCE}, "
        "unless it exists. Give the role for the jobs that change keys this trust policy, with "
        "your account's ID:\n" + _trust_policy(pipeline.issuer, [pipeline.write_subject])
    ]
    if pipeline.read_subjects:  # The read-only jobs sign in to AWS too, to read the state on S3.
        steps.append(
            "Give the AWS role that only reads the state this trust policy:\n"
            + _trust_policy(pipeline.issuer, pipeline.read_subjects)
        )
    return steps


def _trust_policy(issuer: str, subjects: list[str]) -> str:
    """Return the JSON policy that lets OIDC tokens with these subjects assume an AWS role."""
    provider = issuer.removeprefix("https://")
    statement = {
        "Effect": "Allow",
        "Principal": {"Federated": f"arn:aws:iam::ACCOUNT_ID:oidc-provider/{provider}"},
        "Action": "sts:AssumeRoleWithWebIdentity",
        "Condition": {
            "StringEquals": {f"{provider}:aud": _AUDIENCE},
            "StringLike": {f"{provider}:sub": subjects},
        },
    }
    return json.dumps({"Version": "2012-10-17", "Statement": statement}, indent=2)


CI_ACCESS = CiAccess(
    variables=(_ROLE, _REGION),
    variable_steps=_variable_steps,
    oidc=OidcSignIn(
        enabled_by=_ROLE,
        audience=_AUDIENCE,
        gitlab_token_variable="KEYCTL_AWS_ID_TOKEN",
        sign_in=_assume_role,
        trust_steps=_trust_steps,
    ),
)
