"""A list that comes in pages."""

from typing import Any

from reconciler.cloud.failures import ApiError
from reconciler.cloud.transport import Transport

MAX_PAGES = 1000


def pages(
    transport: Transport, path: str, query: dict[str, str] | None = None, retries: int = 4
) -> list[Any]:
    rows: list[Any] = []
    cursors: set[str] = set()
    while True:
        page = transport.call("GET", path, query=query, retries=retries)
        if not isinstance(page.get("result"), list):
            raise ApiError(f"GET {path}: the reply holds no list. Check the API URL and any proxy.")
        rows += page["result"]
        if not (cursor := str(page.get("nextCursor") or "")):
            return rows
        if cursor in cursors or len(cursors) >= MAX_PAGES:
            raise ApiError(f"GET {path}: the pages' cursors form a cycle. Try again later.")
        cursors.add(cursor)
        query = {**(query or {}), "cursor": cursor}
