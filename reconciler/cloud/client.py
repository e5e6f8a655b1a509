"""The API calls that keyctl makes for one organization: its keys, roles, quota and activity log."""

from collections.abc import Mapping
from concurrent.futures import Future
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import Any, NamedTuple

from reconciler.cloud import wire
from reconciler.cloud.failures import ApiError, has_api_envelope
from reconciler.cloud.paging import read_all_pages
from reconciler.cloud.query_api import QueryApi
from reconciler.cloud.transport import Transport
from reconciler.core.clock import format_time
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import pluralize
from reconciler.model.keys import (
    LEGACY_ROLES,
    Activity,
    HashData,
    Json,
    KeyEvent,
    LiveKey,
    Quota,
    Role,
    Settings,
)
from reconciler.system.background import Prefetch, in_background

# A new key can take seconds to become visible. If a key younger than NEW_KEY_AGE gets a 404, the
# request is sent again after each of these pauses, which are in seconds.
NEW_KEY_AGE = timedelta(seconds=10)
NEW_KEY_PAUSES: tuple[float, ...] = (1.0, 2.0)

_ROLE_LIST_REFUSALS = (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND)


class Created(NamedTuple):
    """The API's reply to a create. Any part of the reply can be missing."""

    key: LiveKey | None
    key_id: Secret | None  # The user name of the new credential, not the key's resource ID.
    secret: Secret | None


class Survey(NamedTuple):
    """An organization's keys, by ID, and its roles."""

    keys: dict[str, LiveKey]
    roles: tuple[Role, ...]
    roles_hidden: bool  # The list of roles cannot be read, so `roles` are only those seen on keys.


class _PendingSurvey(NamedTuple):
    """The reads of a survey, which run in the background."""

    key_rows: Future[list[Any]]
    roles: Future[list[Role]] | None  # None if the roles were not requested.


class _KnownRoles(NamedTuple):
    """As many of an organization's roles as keyctl can find out."""

    roles: list[Role]
    is_complete: bool


def find_organization(transport: Transport) -> str:
    """Return the ID of the one organization that the credentials belong to, or raise."""
    organizations = wire.as_objects(read_all_pages(transport, "/v1/organizations"))
    if len(organizations) == 1:
        organization_id = wire.as_safe_id(organizations[0].get("id"))
        if organization_id is not None:
            return organization_id

    raise KeyctlError(
        f"the credentials give access to {pluralize(len(organizations), 'organization')}, so "
        "keyctl cannot tell which organization to use. Set CLICKHOUSE_ORG_ID, or `organizationId` "
        "in the manifest."
    )


class Cloud:
    """The API client for one organization.

    Call `survey` before any other method that returns a key. The survey learns whether the
    organization uses legacy or custom roles, and a key's roles cannot be read without knowing that.
    """

    def __init__(self, transport: Transport, organization_id: str) -> None:
        """Set up the client. No request is sent yet."""
        self.organization_id = organization_id
        self._transport = transport
        self._organization_path = f"/v1/organizations/{organization_id}"
        self._keys_path = f"{self._organization_path}/keys"

        self.now = transport.now
        self.pause = transport.pause
        self.query_api = QueryApi(transport, self._organization_path)

        # Two values that a caller may ask to have read early, in the background: how many keys the
        # organization may have, and the ID of the key that keyctl itself signs in with.
        self.quota = Prefetch(self._read_quota)
        self.running_key_id = Prefetch(self._read_running_key_id)

        self._roles_by_id: dict[str, Role] = {}
        self._creation_times: dict[str, datetime] = {}  # By key ID.
        self._pending_survey: _PendingSurvey | None = None  # Reads that `start_survey` began.

    def note_creation_times(self, times_by_key_id: Mapping[str, datetime]) -> None:
        """Remember when keys were created, so that a 404 for a very new key is checked again."""
        self._creation_times.update(times_by_key_id)

    def start_survey(self, role_model: str) -> None:
        """Start reading the keys and roles in the background, for the next `survey` to collect."""
        self._pending_survey = self._request_keys_and_roles(role_model)

    def survey(self, role_model: str = "auto") -> Survey:
        """Read all of the organization's keys and roles.

        `role_model` says which kind of roles the organization uses: "legacy" (a fixed set),
        "custom" (a list that the API provides), or "auto" to find out.
        """
        # `start_survey` may have sent the requests already. Their replies are used only once.
        pending = self._pending_survey or self._request_keys_and_roles(role_model)
        self._pending_survey = None

        key_rows = pending.key_rows.result()
        listed_roles = []
        if pending.roles is not None:
            listed_roles = pending.roles.result()

        known_roles = _work_out_roles(role_model, listed_roles, key_rows)
        # Remember the roles, which are needed to parse these keys and any key that is read later.
        self._roles_by_id = {role.id: role for role in known_roles.roles}
        return Survey(
            keys=self._parse_keys(key_rows),
            roles=tuple(self._roles_by_id.values()),
            roles_hidden=not known_roles.is_complete,
        )

    def survey_roles(self, role_model: str) -> Survey:
        """Find out which roles the organization has. The result's `keys` are left empty.

        `role_model` says which kind of roles the organization uses: "legacy", "custom", or "auto"
        if that is unknown.
        """
        listed_roles = []
        key_rows = []
        if role_model != "legacy":  # The legacy roles are a fixed set, so they need no request.
            listed_roles = self._list_roles()
            if not listed_roles:
                # keyctl may lack permission to list roles. Fetch the API keys, only to collect the
                # roles that they have.
                key_rows = self._list_key_rows()

        known_roles = _work_out_roles(role_model, listed_roles, key_rows)
        # A role that was found on several keys is listed several times, so drop the repeats.
        distinct_roles = tuple(dict.fromkeys(known_roles.roles))
        some_roles_may_be_hidden = not known_roles.is_complete
        return Survey(keys={}, roles=distinct_roles, roles_hidden=some_roles_may_be_hidden)

    def _request_keys_and_roles(self, role_model: str) -> _PendingSurvey:
        """Start reading the organization's keys and roles in the background."""
        roles = None
        if role_model != "legacy":  # The legacy roles are a fixed set, so they need no request.
            roles = in_background(self._list_roles)
        key_rows = in_background(self._list_key_rows)
        return _PendingSurvey(key_rows, roles)

    def _list_roles(self) -> list[Role]:
        """Return the organization's roles, or an empty list if the API refuses to list them."""
        try:
            rows = read_all_pages(self._transport, f"{self._organization_path}/roles")
        except ApiError as error:
            if error.from_api and error.status in _ROLE_LIST_REFUSALS:
                return []
            raise
        return [wire.parse_role(row) for row in wire.as_objects(rows) if row.get("id")]

    def _list_key_rows(self) -> list[Any]:
        """Return the API's JSON for each of the organization's keys."""
        return read_all_pages(self._transport, self._keys_path)

    def list_keys(self) -> dict[str, LiveKey]:
        """Return all of the organization's keys, by ID."""
        return self._parse_keys(self._list_key_rows())

    def get_key(self, key_id: str) -> LiveKey | None:
        """Read one key. Return None only if the API itself says that there is no such key."""
        try:
            reply = self._call_for_key("GET", key_id)
        except ApiError as error:
            if error.means_not_found:
                return None
            raise
        return self._parse_key(reply.get("result"))

    def create_key(self, settings: Settings, hash_data: HashData | None = None) -> Created:
        """Create a key, and return it with its credential, which the API shows only this once.

        With `hash_data`, the key accepts a credential that its owner already has, and the API
        returns none. Raises Unanswered if the call failed but may have created a key.
        """
        fields = ["name", "roles", "state", "ipAccessList"]
        if settings.expire_at:
            fields.append("expireAt")
        body = wire.key_request_body(settings, fields)
        if hash_data:
            body["hashData"] = hash_data.to_json()

        reply = self._transport.call("POST", self._keys_path, body)

        # The key exists now, so a malformed reply must not raise an error and lose the secret.
        result = wire.as_object(reply.get("result"))
        return Created(
            key_id=_parse_secret(result.get("keyId")),
            secret=_parse_secret(result.get("keySecret")),
            key=self._parse_key_if_valid(result.get("key")),
        )

    def update_key(self, key_id: str, before: Settings, after: Settings) -> LiveKey | None:
        """Change a key's settings from `before` to `after`, sending only the fields that differ.

        Return the key as the API stored it, or None if the key has disappeared since.
        """
        body = wire.key_request_body(after, before.differing_fields(after))
        reply = self._call_for_key("PATCH", key_id, body)

        updated_key = self._parse_key_if_valid(reply.get("result"))
        if updated_key is None:
            return self.get_key(key_id)  # The reply did not show the key, so read it back.
        return updated_key

    def delete_key(self, key_id: str) -> None:
        """Delete a key. A key that is already gone is not an error."""
        try:
            reply = self._call_for_key("DELETE", key_id)
        except ApiError as error:
            if error.means_not_found:
                return
            raise

        api_confirmed_deletion = has_api_envelope(reply)
        if api_confirmed_deletion:
            return
        # A proxy may have sent this reply in place of the API, so check that the key is gone.
        if self.get_key(key_id) is not None:
            raise ApiError(
                f"key {key_id} still exists after keyctl asked the API to delete it. Check "
                "whether a proxy answered in place of the API."
            )

    def _call_for_key(self, method: str, key_id: str, body: Json | None = None) -> Json:
        """Send a request about one existing key, and return the JSON of the reply.

        A new key can take seconds to become visible, so a 404 for a new key is retried a few times.
        """
        path = f"{self._keys_path}/{key_id}"
        created_at = self._creation_times.get(key_id)

        for seconds in NEW_KEY_PAUSES:
            try:
                return self._transport.call(method, path, body)
            except ApiError as error:
                may_appear_soon = error.means_not_found and self._is_recent(created_at)
                if not may_appear_soon:
                    raise
            self.pause("a new key may not show yet", seconds)

        return self._transport.call(method, path, body)

    def _is_recent(self, created_at: datetime | None) -> bool:
        """Return whether a key's creation time is so recent that the API may not show it yet."""
        if created_at is None:
            return False
        return self.now() - created_at < NEW_KEY_AGE

    def _parse_keys(self, rows: list[Any]) -> dict[str, LiveKey]:
        """Convert the rows of the API's list of keys, and index the keys by ID."""
        keys = [self._parse_key(row) for row in rows]
        return {key.id: key for key in keys}

    def _parse_key(self, row: Any) -> LiveKey:
        """Convert the API's JSON for a key, and remember when the key was created."""
        key = wire.parse_key(row, self._roles_by_id)
        if key.created_at:
            # The time is needed later to retry a 404 for a key that is too new to be visible.
            self._creation_times[key.id] = key.created_at
        return key

    def _parse_key_if_valid(self, row: Any) -> LiveKey | None:
        """Convert the API's JSON for a key, or return None if that JSON is missing or malformed."""
        try:
            return self._parse_key(row)
        except ApiError:
            return None

    def activities(self, since: datetime | None) -> list[Activity] | None:
        """Read from the activity log who did what to API keys and when, oldest first.

        Return None if the log cannot be read.
        """
        try:
            parsed_rows = [wire.parse_activity(row) for row in self._list_activity_rows(since)]
        except ApiError:
            return None

        # A row was parsed as None if it is not about a key, or has no time.
        key_activities = [activity for activity in parsed_rows if activity is not None]
        return sorted(key_activities, key=lambda activity: activity.at)

    def key_events(self, since: datetime | None) -> list[KeyEvent] | None:
        """Read from the activity log what was done to API keys, as evidence after a leak.

        Return None if the log cannot be read. A change is included even if the log does not say
        which key was changed, or when.
        """
        try:
            rows = self._list_activity_rows(since)
        except ApiError:
            return None

        events = [wire.parse_key_event(row) for row in rows]
        # `field` is "created", "deleted" or the name of a changed setting. Other rows have none.
        return [event for event in events if event.field]

    def _list_activity_rows(self, since: datetime | None) -> list[Json]:
        """Return the activity log's rows as JSON, starting at the time `since` if that is given."""
        query = {}
        if since:
            query["from_date"] = format_time(since)

        path = f"{self._organization_path}/activities"
        return wire.as_objects(read_all_pages(self._transport, path, query=query, retries=1))

    def _read_running_key_id(self) -> str | None:
        """Return the ID of the key that keyctl runs with, or None if the API does not say."""
        caller = self._read_beta_endpoint("/v1/whoami")
        return wire.as_safe_id(caller.get("keyId"))

    def _read_quota(self) -> Quota | None:
        """Return how many keys the organization may have and has, or None if that is unknown."""
        path = f"{self._organization_path}/quotas/api-keys-per-organization"
        result = self._read_beta_endpoint(path)

        limit = result.get("value")
        if not isinstance(limit, int):
            return None

        usage = result.get("usage")
        if not isinstance(usage, int):
            usage = 0
        return Quota(limit, usage)

    def _read_beta_endpoint(self, path: str) -> Json:
        """Read from a part of the API that is still in beta, or return {} if the request fails.

        Such a part may be unavailable, and that must not make a command fail.
        """
        try:
            reply = self._transport.call("GET", path, retries=1)
        except ApiError:
            return {}
        return wire.as_object(reply.get("result"))


def _work_out_roles(role_model: str, listed_roles: list[Role], key_rows: list[Any]) -> _KnownRoles:
    """Work out an organization's roles, from the API's list of roles or else from its keys.

    `role_model` says which roles the organization uses: "legacy", "custom", or "auto" if unknown.
    """
    if listed_roles:
        return _KnownRoles(listed_roles, is_complete=True)
    if role_model == "legacy":
        return _KnownRoles(list(LEGACY_ROLES), is_complete=True)

    # The API listed no roles, perhaps because keyctl lacks the permission to list them. Each key
    # still shows its own custom roles, so collect those. A role that no key holds is missed.
    roles_on_keys = []
    for key_row in wire.as_objects(key_rows):
        roles_on_keys += wire.parse_assigned_roles(key_row)
    if roles_on_keys or role_model == "custom":
        return _KnownRoles(roles_on_keys, is_complete=False)

    # Nothing points to custom roles, so the organization is taken to use the legacy roles.
    return _KnownRoles(list(LEGACY_ROLES), is_complete=True)


def _parse_secret(value: Any) -> Secret | None:
    """Wrap a JSON string so that it is never printed. Return None if it is missing or blank."""
    text = wire.as_text(value)
    if not text:
        return None
    return Secret(text)
