"""How a CI job reaches Google Cloud, through workload identity federation."""

import json
import re
import shlex
from types import SimpleNamespace

from reconciler.core.errors import KeyctlError
from reconciler.destinations import google_api
from reconciler.model.ci_access import CiAccess, GetIdToken, JobVariable, OidcSignIn, PipelineFacts

# By default, a provider expects its own name as the audience. But a GitLab pipeline's file fixes
# the audience before the provider exists, so the provider is told to allow this one.
_AUDIENCE = "sts.googleapis.com"
_PROVIDER = JobVariable("KEYCTL_GOOGLE_PROVIDER", is_per_manifest=True)
_SERVICE_ACCOUNT = JobVariable("KEYCTL_GOOGLE_SERVICE_ACCOUNT", is_per_manifest=True)
_POOLS = "projects/PROJECT_NUMBER/locations/global/workloadIdentityPools"
_MAX_POOL_ID_LENGTH = 32
# Google refuses a subject of over 127 bytes, and GitHub may add two IDs to the one that init knows.
_MAX_SUBJECT_BYTES = 100
_SHORT_SUBJECT = "keyctl"


def _sign_in(get_id_token: GetIdToken) -> object:
    """Trade the job's OIDC token for Google credentials, which renew themselves when they end."""
    identity_pool = google_api.require_library("google.auth.identity_pool")
    exceptions = google_api.require_library("google.auth.exceptions")
    token_supplier = SimpleNamespace(
        get_subject_token=lambda context, request: get_id_token().reveal()
    )
    credentials = identity_pool.Credentials(
        audience=f"//iam.googleapis.com/{_read_provider()}",
        subject_token_type="urn:ietf:params:oauth:token-type:jwt",
        subject_token_supplier=token_supplier,
        token_url=f"{google_api.api_url('sts')}/token",
        service_account_impersonation_url=_impersonation_url(),
        scopes=google_api.SCOPES,
    )
    try:
        credentials.refresh(google_api.Transport().send)
    except exceptions.GoogleAuthError as error:
        raise KeyctlError(f"{google_api.describe_error(error)}.") from None
    return credentials


def _read_provider() -> str:
    """Read from the environment which Google workload identity provider the CI job signs in to."""
    provider = _PROVIDER.read()
    pattern = "projects/[0-9]+/locations/global/workloadIdentityPools/[^/]+/providers/[^/]+"
    if not re.fullmatch(pattern, provider):
        # A caller puts "cannot sign in with VARIABLE:" before this message.
        raise KeyctlError(f"its value must look like {_POOLS}/POOL/providers/PROVIDER.")
    return provider


def _impersonation_url() -> str | None:
    """Return the URL that issues tokens for the job's service account, or None if it has none."""
    email = _SERVICE_ACCOUNT.read()
    if not email:
        return None
    if not re.fullmatch(r"[a-z0-9-]+@[a-z0-9.-]+\.gserviceaccount\.com", email):
        raise KeyctlError(f"{_SERVICE_ACCOUNT.name} must be a service account's email address.")
    base_url = google_api.api_url("iamcredentials")
    return f"{base_url}/projects/-/serviceAccounts/{email}:generateAccessToken"


def _pool_id(pipeline: PipelineFacts) -> str:
    """Name the pipeline's workload identity pool, within the length that Google allows."""
    return pipeline.names.prefix[:_MAX_POOL_ID_LENGTH].rstrip("-")


def _provider_id(pipeline: PipelineFacts) -> str:
    return "github" if pipeline.is_on_github else "gitlab"


def _has_long_subject(pipeline: PipelineFacts) -> bool:
    """Tell whether the OIDC subject of the jobs that change keys may be too long for Google."""
    return len(pipeline.write_subject.encode()) > _MAX_SUBJECT_BYTES


def _principal(pipeline: PipelineFacts) -> str:
    """Return the name by which Google's IAM policies know the jobs that change keys."""
    subject = _SHORT_SUBJECT if _has_long_subject(pipeline) else pipeline.write_subject
    return f"principal://iam.googleapis.com/{_POOLS}/{_pool_id(pipeline)}/subject/{subject}"


def _attribute_mapping(pipeline: PipelineFacts) -> str:
    """Return the rule by which a Google provider names the jobs, quoted for a shell.

    A fixed name replaces a long subject. The provider's condition still checks the whole subject.
    """
    if _has_long_subject(pipeline):
        return f"\"google.subject='{_SHORT_SUBJECT}'\""
    return "google.subject=assertion.sub"


def _variable_steps(pipeline: PipelineFacts) -> list[str]:
    """Tell the user which CI variable leads the pipeline's jobs to their Google provider."""
    return [
        f"For the environment {pipeline.names.environment}, set the variable "
        f"{pipeline.name_to_set(_PROVIDER)} to the workload identity provider through which the "
        "jobs sign in to Google Cloud. A later step creates that provider. `gcloud projects "
        "describe PROJECT_ID` shows the PROJECT_NUMBER to fill in:\n"
        f"{_POOLS}/{_pool_id(pipeline)}/providers/{_provider_id(pipeline)}"
    ]


def _trust_steps(pipeline: PipelineFacts) -> list[str]:
    """List the gcloud commands that let the jobs which change keys write to Google's secrets."""
    member = shlex.quote(_principal(pipeline))
    return [
        "In Google Cloud, create a workload identity pool and its provider. Fill in your project's "
        "ID. If another pipeline already has a pool of this name, use another name in every "
        "command, and in the provider's variable above:\n" + _commands_to_create_provider(pipeline),
        "Create each Google secret, and let the jobs read it and add versions. SECRET is the "
        "secret's `name` in the manifest, with any {handle} filled in:\n"
        "gcloud secrets create SECRET --project=PROJECT_ID\n"
        "for role in secretAccessor secretVersionAdder; do\n"
        "  gcloud secrets add-iam-policy-binding SECRET --project=PROJECT_ID \\\n"
        "    --role=roles/secretmanager.$role \\\n"
        f"    --member={member}\n"
        "done",
        "Skip this step unless the jobs must act as a Google service account. Give the two roles "
        "above to that account instead of to the jobs. Then set "
        f"{pipeline.name_to_set(_SERVICE_ACCOUNT)} to the account's EMAIL, and run:\n"
        "gcloud iam service-accounts add-iam-policy-binding EMAIL --project=PROJECT_ID \\\n"
        "  --role=roles/iam.workloadIdentityUser \\\n"
        f"  --member={member}",
    ]


def _commands_to_create_provider(pipeline: PipelineFacts) -> str:
    """Return the gcloud commands that make Google trust only the jobs which change keys."""
    pool_id = _pool_id(pipeline)
    condition = f"assertion.sub == {json.dumps(pipeline.write_subject)}"
    return (
        "gcloud services enable --project=PROJECT_ID secretmanager.googleapis.com \\\n"
        "  iam.googleapis.com iamcredentials.googleapis.com sts.googleapis.com\n"
        f"gcloud iam workload-identity-pools create {pool_id} \\\n"
        "  --project=PROJECT_ID --location=global\n"
        f"gcloud iam workload-identity-pools providers create-oidc {_provider_id(pipeline)} \\\n"
        f"  --project=PROJECT_ID --location=global --workload-identity-pool={pool_id} \\\n"
        f"  --issuer-uri={shlex.quote(pipeline.issuer)} \\\n"
        f"  --allowed-audiences={_AUDIENCE} --attribute-mapping={_attribute_mapping(pipeline)} \\\n"
        f"  --attribute-condition={shlex.quote(condition)}"
    )


CI_ACCESS = CiAccess(
    variables=(_PROVIDER, _SERVICE_ACCOUNT),
    variable_steps=_variable_steps,
    oidc=OidcSignIn(
        enabled_by=_PROVIDER,
        audience=_AUDIENCE,
        gitlab_token_variable="KEYCTL_GOOGLE_ID_TOKEN",
        sign_in=_sign_in,
        trust_steps=_trust_steps,
    ),
)
