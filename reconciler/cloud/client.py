"""The endpoints that keyctl uses, for one organization."""

from collections.abc import Mapping
from concurrent.futures import Future
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from reconciler.cloud import wire
from reconciler.cloud.failures import ApiError, is_the_apis
from reconciler.cloud.paging import pages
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
    LiveKey,
    Quota,
    Role,
    Settings,
)
from reconciler.system.background import Prefetch, in_background

# A new key can take seconds to show. A 404 for one this young is checked again after each pause.
YOUNG = timedelta(seconds=10)
YOUNG_PAUSES: tuple[float, ...] = (1.0, 2.0)


class Created(NamedTuple):
    """A create's reply. Any part of it can be missing."""

    key: LiveKey | None
    key_id: Secret | None
    secret: Secret | None


class Survey(NamedTuple):
    keys: dict[str, LiveKey]
    roles: tuple[Role, ...]
    roles_hidden: bool  # The list cannot be read, so these are only the roles seen on keys.


def find_organization(transport: Transport) -> str:
    ids = [row.get("id") for row in wire.objects(pages(transport, "/v1/organizations"))]
    if len(ids) != 1 or not (found := wire.identifier(ids[0])):
        raise KeyctlError(
            f"the credentials lead to {pluralize(len(ids), 'organization')}. Set "
            "CLICKHOUSE_ORG_ID, or "
            "`organizationId` in the manifest."
        )
    return found


class Cloud:
    """Call `survey` first: it learns the role model, which reading a key depends on."""

    def __init__(self, transport: Transport, organization_id: str) -> None:
        self.organization_id = organization_id
        self.now = transport.now
        self.pause = transport.pause
        self._transport = transport
        self._path = f"/v1/organizations/{organization_id}"
        self.queries = QueryApi(transport, self._path)
        self._roles: dict[str, Role] = {}
        self._born: dict[str, datetime] = {}  # When each known key was created.
        self.quota = Prefetch(self._read_quota)
        self.running_key_id = Prefetch(self._read_running_key_id)
        self._asked: tuple[Future[list[Any]], Future[list[Role]] | None] | None = None

    def note_creation_times(self, born: Mapping[str, datetime]) -> None:
        """Say when each recorded key was created, so that a 404 for a new one is doubted."""
        self._born |= born

    def start_survey(self, role_model: str) -> None:
        """Ask now, for the next `survey` to collect."""
        roles = None if role_model == "legacy" else in_background(self._list_roles)
        self._asked = in_background(lambda: pages(self._transport, f"{self._path}/keys")), roles

    def survey(self, role_model: str = "auto") -> Survey:
        if self._asked is None:
            self.start_survey(role_model)
        assert self._asked
        (keys, asked), self._asked = self._asked, None
        rows, listed = keys.result(), asked.result() if asked else []
        seen = [role for row in wire.objects(rows) for role in wire.assigned_roles(row)]
        # The list is refused, or comes back empty, for a key that may not read it.
        roles = listed or ([] if role_model == "legacy" else seen)
        is_legacy = not roles and role_model != "custom"
        roles = list(LEGACY_ROLES) if is_legacy else roles
        self._roles = {role.id: role for role in roles}
        return Survey(self._keys(rows), tuple(self._roles.values()), not (listed or is_legacy))

    def _list_roles(self) -> list[Role]:
        try:
            rows = wire.objects(pages(self._transport, f"{self._path}/roles"))
        except ApiError as error:
            if error.status not in (400, 403, 404) or not error.from_api:
                raise
            rows = []
        return [wire.role(row) for row in rows if row.get("id")]

    def _keys(self, rows: list[Any]) -> dict[str, LiveKey]:
        return {key.id: key for key in map(self._key, rows)}

    def _key(self, row: Any) -> LiveKey:
        key = wire.key(row, self._roles)
        if key.created_at:
            self._born[key.id] = key.created_at
        return key

    def _call_key(self, method: str, key_id: str, body: Json | None = None) -> Json:
        pauses, born = list(YOUNG_PAUSES), self._born.get(key_id)
        while True:
            try:
                return self._transport.call(method, f"{self._path}/keys/{key_id}", body)
            except ApiError as error:
                if not (error.gone and pauses and born and self.now() - born < YOUNG):
                    raise
            self.pause("a new key may not show yet", pauses.pop(0))

    def list_keys(self) -> dict[str, LiveKey]:
        return self._keys(pages(self._transport, f"{self._path}/keys"))

    def get_key(self, key_id: str) -> LiveKey | None:
        """None only when the API itself says that there is no such key."""
        try:
            reply = self._call_key("GET", key_id)
        except ApiError as error:
            if error.gone:
                return None
            raise
        return self._key(reply.get("result"))

    def create_key(self, settings: Settings, hash_data: HashData | None = None) -> Created:
        """Raises Unanswered when a key may have been made."""
        fields = ["name", "roles", "state", "ipAccessList"]
        body = wire.body(settings, [*fields, "expireAt"] if settings.expire_at else fields)
        if hash_data:
            body["hashData"] = hash_data.to_json()
        result = self._transport.call("POST", f"{self._path}/keys", body).get("result")
        result = result if isinstance(result, dict) else {}
        halves = (result.get("keyId"), result.get("keySecret"))
        key_id, secret = (
            Secret(half) if wire.text(half) else None for half in map(wire.text, halves)
        )
        return Created(self._echoed(result.get("key")), key_id, secret)

    def update_key(self, key_id: str, before: Settings, after: Settings) -> LiveKey | None:
        """Sends only what differs. Returns the key as stored, if the reply shows it."""
        body = wire.body(after, before.differing_fields(after))
        reply = self._call_key("PATCH", key_id, body)
        return self._echoed(reply.get("result")) or self.get_key(key_id)

    def _echoed(self, row: Any) -> LiveKey | None:
        try:
            return self._key(row)
        except ApiError:
            return None

    def delete_key(self, key_id: str) -> None:
        try:
            reply = self._call_key("DELETE", key_id)
        except ApiError as error:
            if not error.gone:
                raise
        else:
            if not is_the_apis(reply) and self.get_key(key_id):
                raise ApiError(f"key {key_id} is still there after its delete. Check any proxy.")

    def _beta(self, path: str) -> Json:
        """The result of an endpoint that no command may depend on, or nothing."""
        try:
            result = self._transport.call("GET", path, retries=1).get("result")
        except ApiError:
            return {}
        return result if isinstance(result, dict) else {}

    def _read_running_key_id(self) -> str | None:
        return wire.identifier(self._beta("/v1/whoami").get("keyId"))

    def _read_quota(self) -> Quota | None:
        result = self._beta(f"{self._path}/quotas/api-keys-per-organization")
        limit, usage = result.get("value"), result.get("usage")
        if not isinstance(limit, int):
            return None
        return Quota(limit, usage if isinstance(usage, int) else 0)

    def activities(self, since: datetime | None) -> list[Activity] | None:
        """Oldest first. None where the log cannot be read."""
        query = {"from_date": format_time(since)} if since else None
        try:
            rows = pages(self._transport, f"{self._path}/activities", query, retries=1)
            found = [wire.activity(row) for row in wire.objects(rows)]
        except ApiError:
            return None
        return sorted(filter(None, found), key=lambda activity: activity.at)
