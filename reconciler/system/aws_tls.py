"""Makes boto3 verify certificates as the rest of keyctl does. Importing this module needs boto3."""

import os
from functools import lru_cache
from typing import Any

import boto3
import botocore.session

from reconciler.system import tls
from reconciler.system.trust import CaSetting, Service, Trust, TrustError

_AWS = Service(address_setting="AWS_ENDPOINT_URL", ca_variables=("AWS_CA_BUNDLE",))


def make_client(service: str, **options: Any) -> Any:
    """Make a boto3 client that checks TLS certificates in the same way as the rest of keyctl."""
    # A program that uses keyctl as a library may have put its credentials in boto3's default
    # session. Use that session, but change the TLS settings of the new client only.
    default_session: Any = boto3.DEFAULT_SESSION
    if default_session is not None:
        return _make_verifying_client(
            default_session.client, default_session._session, service, **options
        )

    # keyctl's own session is cached. The variables are the cache's key, so a change renews it.
    aws_variables = frozenset(
        (name, value) for name, value in os.environ.items() if name.startswith("AWS_")
    )
    return _own_session(aws_variables).client(service, **options)


@lru_cache(maxsize=1)
def _own_session(aws_variables: frozenset[tuple[str, str]]) -> Any:
    """Return keyctl's own boto3 session. It is made anew when the AWS variables have changed."""
    return boto3.Session(botocore_session=_VerifyingSession())


class _VerifyingSession(botocore.session.Session):
    """A session whose clients verify by keyctl's rules, even those that fetch its credentials.

    botocore makes clients of its own to assume a profile's role, or to use single sign-on.
    """

    def create_client(self, *arguments: Any, **options: Any) -> Any:
        return _make_verifying_client(super().create_client, self, *arguments, **options)


def _make_verifying_client(
    create_client: Any, session: botocore.session.Session, *arguments: Any, **options: Any
) -> Any:
    """Call `create_client`, and make the new AWS client check TLS certificates as keyctl does."""
    trust = _choose_trust(session.get_scoped_config())
    # Always pass `verify`. Otherwise botocore reads variables such as AWS_CA_BUNDLE itself, and
    # some of its releases turn verification off if such a variable is empty.
    options["verify"] = trust.exclusive_cas.path if trust.exclusive_cas else True
    client = create_client(*arguments, **options)
    _enforce_trust_on_connections(client, trust)

    # Retrying does not help with an untrusted certificate, so raise before botocore retries.
    service_name = client.meta.service_model.service_id.hyphenize()
    client.meta.events.register_first(f"needs-retry.{service_name}", _raise_trust_error)
    return client


def _enforce_trust_on_connections(client: Any, trust: Trust) -> None:
    """Make an AWS client apply keyctl's TLS settings to each of its connection pools."""

    def set_up_pool(pool: Any, *_: object) -> None:
        tls.enforce_trust(pool, trust)

    # botocore has no option for a TLS context, so replace its method that sets up a pool's TLS. If
    # a release stops calling that method, botocore still verifies, by the client's `verify` option.
    client._endpoint.http_session._setup_ssl_cert = set_up_pool


def _choose_trust(profile: dict[str, Any]) -> Trust:
    """Work out which certificate authorities (CAs) to trust for connections to AWS."""
    # The first of these three settings that is set replaces all of the default CAs.
    ca_bundles = list(tls.read_ca_variables("AWS_CA_BUNDLE"))
    if profile.get("ca_bundle"):
        ca_bundles.append(CaSetting("the AWS profile's `ca_bundle`", profile["ca_bundle"]))
    ca_bundles.extend(tls.read_ca_variables("REQUESTS_CA_BUNDLE"))

    # Accept every certificate that plain boto3 accepts. So do not enforce RFC 5280 strictly, let
    # the common name identify the host, and let CURL_CA_BUNDLE only add to the default CAs.
    return Trust(
        service=_AWS,
        exclusive_cas=next(iter(ca_bundles), None),
        added_cas=tls.read_ca_variables("CURL_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR"),
        is_strict=False,
        accepts_common_name=True,
    )


def _raise_trust_error(attempts: int, caught_exception: Exception | None, **_: object) -> None:
    """Stop botocore from retrying a request whose first attempt met an untrusted certificate.

    A later attempt is left to botocore. TrustError means that nothing was sent, but an earlier
    attempt may have reached AWS.
    """
    wrapped_error = getattr(caught_exception, "kwargs", {}).get("error")
    if attempts == 1 and isinstance(wrapped_error, TrustError):
        raise wrapped_error
