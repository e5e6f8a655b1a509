"""Delivers a credential to a secret in Google Secret Manager.

This module has run only against the stand-in in tests/support/google_cloud.py. It rests on these
assumptions, which nobody has confirmed against Google Cloud:

- Version numbers have no gaps, and a version whose number is not found has not been written.
- A new version's metadata can be read by its number at once. Google promises that only for the
  version's value.
- The error for a disabled or destroyed version names that version and its state.
- A disabled API and an unknown project give other error reasons than a missing permission does.
- A write that gets a 3xx or 4xx status has stored nothing.
"""

import base64
import re
from contextlib import suppress
from dataclasses import dataclass

from reconciler.core.errors import KeyctlError
from reconciler.destinations import google_access
from reconciler.destinations.google_api import Reply, SecretManagerApi, require_library
from reconciler.destinations.names import fits_pattern
from reconciler.destinations.store import SecretStore, once_per_run
from reconciler.destinations.store_versions import (
    MISSING_SECRET,
    SecretVersion,
    own_version_numbers,
    to_text,
)
from reconciler.model.destination import DeliveryContext, Unreadable
from reconciler.model.hosted_secret import OutOfUse
from reconciler.model.keys import Json

_ADD_PERMISSION = "secretmanager.versions.add"
_MAX_VERSIONS_AFTER_LATEST = 100
# Google refuses to show such a version, and only its message says which version that is.
_UNUSABLE_VERSION = re.compile(r"/versions/([0-9]+)\]? is in (?:DISABLED|DESTROYED) state")


def _read_project(text: str) -> str:
    """Validate a Google Cloud project's ID, and return it unchanged.

    The project's number is refused, because keyctl could not tell that both name the same secret.
    """
    if not fits_pattern("[a-z][a-z0-9-]{4,28}[a-z0-9]", text):
        raise ValueError(
            "must be a project's ID such as acme-prod, and not its number. An ID has 6 to 30 "
            "lower-case letters, digits and hyphens."
        )
    return text


def _read_secret_name(text: str) -> str:
    """Validate the name of a secret in Google Secret Manager, and return it unchanged."""
    if not fits_pattern("[A-Za-z0-9_-]{1,255}", text):
        raise ValueError(
            "must be a secret's name, not its path. Use up to 255 letters, digits, hyphens and "
            "underscores."
        )
    return text


@dataclass(frozen=True)
class GoogleSecret(SecretStore):
    """A Secret Manager secret whose value is a JSON object. Its versions count up from 1."""

    kind = "googleSecretManager"
    extra = "google"
    ci_access = google_access.CI_ACCESS
    service_name = "Google Secret Manager"
    setting_readers = (("project", _read_project), ("name", _read_secret_name))

    project: str
    name: str

    @property
    def secret_name(self) -> str:
        return f"{self.project}/{self.name}"

    @property
    def read_permission(self) -> str:
        return "secretmanager.versions.access (roles/secretmanager.secretAccessor)"

    @property
    def _path(self) -> str:
        return f"projects/{self.project}/secrets/{self.name}"

    def _api(self, context: DeliveryContext) -> SecretManagerApi:
        """Return this run's client, which uses a CI job's own sign-in if there was one."""
        credentials = context.sign_ins.credential_for(self.ci_access)
        return once_per_run(context, "google", lambda: SecretManagerApi(credentials))

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if it is already clear that keyctl could not write to this Google secret.

        keyctl needs the permission to add a version, and the newest version must be enabled. A
        secret that does not exist yet cannot be checked, so it passes.
        """
        api = self._api(context)
        reply = api.call(f"{self._path}:testIamPermissions", {"permissions": [_ADD_PERMISSION]})
        if reply.status not in ("OK", "NOT_FOUND"):
            raise KeyctlError(f"cannot use {self.label}: {reply.error_text}")

        may_add_version = _ADD_PERMISSION in reply.body.get("permissions", [])
        if not may_add_version:
            # Google also reports no permissions for a secret that does not exist yet.
            self._raise_denied_unless_secret_is_missing(api)
        elif self.overwrite:  # Without `overwrite: true`, another check already reads the secret.
            self._raise_if_newest_version_is_disabled(context)

    def _raise_if_newest_version_is_disabled(self, context: DeliveryContext) -> None:
        """Read the secret, which raises if its newest version is disabled.

        A write copies the newest version's unrelated JSON fields, so that version must be enabled.
        """
        with suppress(Unreadable):  # keyctl can write without the permission to read.
            self.read_version(context)

    def _raise_denied_unless_secret_is_missing(self, api: SecretManagerApi) -> None:
        """Raise an error for a secret that keyctl may not write, unless it does not exist yet.

        The caller has already found that Google grants keyctl no permission to write the secret.
        """
        reply = api.call(self._path)
        if reply.status == "NOT_FOUND":
            return  # keyctl will try to create the secret, and delete the new API key if it cannot.

        secret_exists = reply.status == "OK"
        existence_is_hidden = reply.lacks_permission  # So the user may need to create the secret.
        if secret_exists or existence_is_hidden:
            raise KeyctlError(
                f"keyctl may not add a version to {self.label}. Create the secret if it does not "
                f"exist, and grant {_ADD_PERMISSION} (roles/secretmanager.secretVersionAdder) on "
                "it."
            )
        raise KeyctlError(f"cannot use {self.label}: {reply.error_text}")

    def _fetch_newest(self, context: DeliveryContext, *, with_value: bool) -> Reply:
        """Fetch the secret's newest version, and return Google's reply, which may be an error.

        Google's alias `latest` can lag by minutes, but a read by version number is up to date. So
        start at `latest`, and try each next number until one does not exist.
        """
        api = self._api(context)
        method = ":access" if with_value else ""
        newest = api.call(f"{self._path}/versions/latest{method}")
        for _ in range(_MAX_VERSIONS_AFTER_LATEST):
            number = _version_number(newest)
            if number is None:
                return newest  # The request failed, and the caller reports why.

            following = api.call(f"{self._path}/versions/{number + 1}{method}")
            if following.status == "NOT_FOUND":
                return newest
            newest = following
        raise self.read_error("something else keeps adding versions to it.", is_denied=False)

    def read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the secret's newest version. Raise if the read fails or that version is disabled."""
        reply = self._fetch_newest(context, with_value=True)
        if reply.status == "NOT_FOUND":
            return MISSING_SECRET

        # Google names the version if the read worked, or if the version is destroyed or disabled.
        number = _version_number(reply)
        if number is None:
            reason = _explain_failure(reply, self.read_permission)
            raise self.read_error(reason, is_denied=reply.lacks_permission)

        if reply.status == "OK":
            return SecretVersion.from_text(self._verified_value(reply), str(number))
        if "DESTROYED state" in reply.body["message"]:
            return SecretVersion(content={}, version_id=str(number))  # Its value is gone for good.
        raise self._disabled_version_error(number)

    def _disabled_version_error(self, number: int) -> OutOfUse:
        """Build the error for a secret whose newest version is disabled.

        That version cannot count as empty, because it may hold fields that a write must keep, or an
        API key that is in use.
        """
        return OutOfUse(
            f"nobody can read {self.label}: its newest version, {number}, is disabled",
            how_to_restore="Enable that version.",
            alternative="If nothing in it is needed any more, destroy it instead.",
            version_id=str(number),
        )

    def _verified_value(self, reply: Reply) -> bytes:
        """Decode the value in the reply to a read, and raise unless it matches its checksum."""
        with suppress(KeyError, TypeError, ValueError):
            payload = reply.body["payload"]
            value = base64.b64decode(payload.get("data", ""))
            has_checksum = "dataCrc32c" in payload  # An old version may have none.
            if not has_checksum or int(payload["dataCrc32c"]) == _crc32c(value):
                return value
        raise self.read_error("its value was damaged on the way. Try again.", is_denied=False)

    def inspect_metadata(self, context: DeliveryContext) -> str:
        """Return the newest version's number, or "" if the secret has no version."""
        reply = self._fetch_newest(context, with_value=False)
        number = _version_number(reply)
        if number is not None:
            return str(number) if number else ""  # The number 0 means that there is no version.

        # The request failed.
        if reply.lacks_permission:
            raise KeyctlError(
                f"keyctl may not read {self.label}, or see whether it holds anything. Grant "
                f"{self.read_permission}, or set `overwrite: true` to replace the whole secret."
            )
        reason = _explain_failure(reply, self.read_permission)
        raise KeyctlError(f"cannot use {self.label}: {reason}")

    def may_replace_unread(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Tell whether keyctl may overwrite a Google secret that it has no permission to read.

        It may if the secret has no version yet, or if keyctl itself may have written the current
        version, `version_id`. Google numbers versions 1, 2, 3.
        """
        if not version_id:
            return True

        earlier_writes = context.ownership  # What keyctl has recorded about its writes here.
        has_finished_a_write = earlier_writes.last_write_marker is not None
        if has_finished_a_write:
            return int(version_id) in own_version_numbers(earlier_writes)

        # Each interrupted write may have added a version. After two, only 1 and 2 can be keyctl's.
        return int(version_id) <= earlier_writes.unfinished_attempts

    def write_version(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str:
        """Add a version to the secret, creating the secret if need be, and return its number."""
        api = self._api(context)
        value = to_text(content).encode()
        reply = self._add_version(api, value)
        if reply.status == "NOT_FOUND":
            self._create_secret(api)
            reply = self._add_version(api, value)

        number = _version_number(reply)
        if reply.status == "OK" and number:
            return str(number)
        reason = _explain_failure(reply, _ADD_PERMISSION)
        raise self.write_error(reason, surely_changed_nothing=reply.surely_changed_nothing)

    def _add_version(self, api: SecretManagerApi, value: bytes) -> Reply:
        """Ask Google to store a value as a new version. A repeated request would store it twice."""
        payload = {"data": base64.b64encode(value).decode(), "dataCrc32c": str(_crc32c(value))}
        return api.call(f"{self._path}:addVersion", {"payload": payload}, may_repeat=False)

    def _create_secret(self, api: SecretManagerApi) -> None:
        """Create the secret with no version, and let Google choose where to keep its replicas."""
        path = f"projects/{self.project}/secrets?secretId={self.name}"
        reply = api.call(path, {"replication": {"automatic": {}}})
        if reply.status not in ("OK", "ALREADY_EXISTS"):
            reason = _explain_failure(reply, "secretmanager.secrets.create on the project")
            # Even if Google did create the secret, it is empty, so no stored value has changed.
            raise self.write_error(
                f"the secret does not exist, and creating it failed: {reason}",
                surely_changed_nothing=True,
            )


def _version_number(reply: Reply) -> int | None:
    """Return the number of the secret version that a reply from Google is about.

    Return 0 if there is no such version, and None if the reply is any other failure.
    """
    if reply.status == "NOT_FOUND":
        return 0
    if reply.status == "OK":
        match = re.search("/versions/([0-9]+)$", str(reply.body.get("name")))
    else:
        # The error message about a disabled or destroyed version includes that version's number.
        match = _UNUSABLE_VERSION.search(str(reply.body.get("message")))
    return int(match[1]) if match else None


def _explain_failure(reply: Reply, needed_permission: str) -> str:
    """Say why a request failed, and name the permission to grant if Google missed one."""
    if reply.lacks_permission:
        return f"{reply.error_text} Grant {needed_permission}."
    return reply.error_text or "the reply names no version of the secret."


def _crc32c(data: bytes) -> int:
    """Compute the CRC-32C checksum, by which Google and keyctl notice a damaged value."""
    checksum: int = require_library("google_crc32c").value(data)
    return checksum
