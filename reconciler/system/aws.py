"""boto3 clients. The address and the credentials come from the environment alone."""

import os
import threading
from typing import Any

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.system import extras

_making = threading.Lock()  # boto3's clients can be shared between threads; its session cannot.


def client(service: str, purpose: str, region: str | None = None) -> Any:
    """boto3 itself ignores AWS_REGION, which the AWS CLI and most pipelines go by."""
    region = region or os.environ.get("AWS_REGION", "").strip() or None
    boto3 = extras.require("boto3", "aws", purpose)
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError

    config = Config(connect_timeout=10, read_timeout=30, retries={"mode": "standard"})
    try:
        with _making:
            return boto3.client(service, region_name=region, config=config)
    except (BotoCoreError, ValueError) as error:
        raise KeyctlError(f"{purpose} needs AWS to be set up: {quote_masked(error)}.") from None


def forget_credentials() -> None:
    """boto3 keeps the ones that it has found first."""
    extras.require("boto3", "aws", "signing in").setup_default_session()


def failures() -> tuple[type[Exception], ...]:
    from botocore.exceptions import BotoCoreError, ClientError

    return BotoCoreError, ClientError


def code(error: Exception) -> str:
    """AWS's name for the error, or nothing if it did not answer."""
    return str((getattr(error, "response", None) or {}).get("Error", {}).get("Code", ""))
