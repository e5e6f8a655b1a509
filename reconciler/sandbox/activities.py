"""The sandbox's activity log, which records who changed which API key."""

import uuid
from datetime import datetime

from reconciler.sandbox import fields
from reconciler.sandbox.messages import ORGANIZATION_ID, Json, Request

# An actor is whoever made a change. This actor stands for a person who uses the web console.
CONSOLE_ACTOR: Json = {"actorType": "user", "actorId": "console", "actorDetails": "sandbox console"}

UPDATE_TYPES_BY_FIELD = {
    "name": "name-changed",
    "state": "state-changed",
    "expireAt": "date-changed",
    "ipAccessList": "ip-access-list-changed",
    "roles": "role-changed",
    "assignedRoleIds": "roles-v2-changed",
}


def api_actor(calling_key: Json, request: Request) -> Json:
    """Describe the API key behind a request, as the activity log names the author of a change."""
    return {
        "actorType": "api",
        "actorId": calling_key["id"],
        "actorDetails": calling_key["name"],
        "actorIpAddress": "127.0.0.1",
        "userAgent": request.headers.get("user-agent", ""),
    }


def make_activity(*, key: Json, update_type: str, actor: Json, now: datetime) -> Json:
    """Build the activity log's entry for one change to an API key."""
    return {
        "id": str(uuid.uuid4()),
        "createdAt": fields.format_time(now),
        "type": "openapi_key_update",
        "organizationId": ORGANIZATION_ID,
        "targetKeyId": key["id"],
        "keyUpdateType": update_type,
        **actor,
    }


def list_activities(log: list[Json], request: Request) -> list[Json]:
    """Return the log's entries since the request's `from_date`, or all if it gives no date."""
    from_date = request.query.get("from_date", "1970-01-01T00Z")
    since = fields.parse_time(from_date, field_name="from_date")
    return [entry for entry in log if datetime.fromisoformat(entry["createdAt"]) >= since]
