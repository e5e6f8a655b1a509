"""Reads a list that the API sends in pages."""

from typing import Any

from reconciler.cloud.failures import ApiError
from reconciler.cloud.transport import DEFAULT_RETRIES, Transport

MAX_PAGES = 1000


def read_all_pages(
    transport: Transport,
    path: str,
    *,
    query: dict[str, str] | None = None,
    retries: int = DEFAULT_RETRIES,
) -> list[Any]:
    """GET every page of a list, and return all of its rows in order.

    Each page gives the cursor of the next page. Only a missing cursor ends the list, because a page
    in the middle can be empty.
    """
    rows: list[Any] = []
    used_cursors: set[str] = set()
    page_query = dict(query or {})
    while True:
        page = transport.call("GET", path, query=page_query, retries=retries)
        if not isinstance(page.get("result"), list):
            raise ApiError(f"GET {path}: the reply holds no list. Check the API URL and any proxy.")
        rows += page["result"]

        if not page.get("nextCursor"):
            return rows

        cursor = str(page["nextCursor"])
        if cursor in used_cursors or len(used_cursors) >= MAX_PAGES:
            raise ApiError(
                f"GET {path}: the API keeps sending further pages, so keyctl cannot read the "
                "whole list. Try again later."
            )
        used_cursors.add(cursor)
        page_query["cursor"] = cursor
