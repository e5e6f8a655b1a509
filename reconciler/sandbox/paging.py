"""Splits a long list into pages, as the API's `limit` and `cursor` parameters ask."""

from reconciler.sandbox.messages import Json, Request, bad_request

_INVALID_PAGE = "'limit' or 'cursor' is invalid"


def select_page(rows: list[Json], request: Request, max_page_size: int) -> Json:
    """Return the page of rows that a request asks for, with a cursor for the next page."""
    try:
        requested_size = int(request.query.get("limit", max_page_size))
        start = _decode_cursor(request.query.get("cursor"))
    except ValueError:
        raise bad_request(_INVALID_PAGE) from None

    page_size = min(requested_size, max_page_size)
    if page_size < 1 or start < 0:
        raise bad_request(_INVALID_PAGE)

    end = start + page_size
    next_cursor = None
    if end < len(rows):
        next_cursor = _encode_cursor(end)

    return {
        "result": rows[start:end],
        "limit": page_size,
        "totalCount": len(rows),
        "nextCursor": next_cursor,
    }


def _encode_cursor(row_index: int) -> str:
    """Turn the index of a page's first row into an opaque cursor: its digits, encoded as hex."""
    return str(row_index).encode().hex()


def _decode_cursor(cursor: str | None) -> int:
    """Return the index of the row that a paging cursor points at. No cursor means the first row."""
    if cursor is None:
        return 0
    digits = bytes.fromhex(cursor)  # A cursor is decimal text in hex: "3130" stands for row 10.
    return int(digits)
