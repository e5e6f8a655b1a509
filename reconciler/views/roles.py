"""The organization's roles as text and as JSON."""

import re

from reconciler.core.text import quote
from reconciler.model.keys import Json
from reconciler.reports.roles import RoleRow, RolesReport
from reconciler.views.json import document_header

# YAML needs no quotes around words like these, even inside `[...]`.
_PLAIN_WORDS = re.compile(r"[A-Za-z0-9][\w.-]*( [\w.-]+)*", re.ASCII)


def roles_text(report: RolesReport) -> str:
    """List each role on a line, as a manifest spells it. Any remark follows as a YAML comment."""
    return "\n".join(_role_line(row) for row in report.rows)


def _role_line(row: RoleRow) -> str:
    """Write a role as a manifest must spell it, with any remarks in a YAML comment.

    The spelling differs from the role's name only if several roles share that name.
    """
    remarks = []
    if row.spelling != row.name:
        remarks.append(f"one of the roles named {quote(row.name)}")
    if row.can_manage_keys is None:
        remarks.append("permissions unknown")
    elif row.can_manage_keys:
        remarks.append("can manage keys")

    spelling = _as_yaml(row.spelling)
    if not remarks:
        return spelling
    return f"{spelling}  # {'; '.join(remarks)}"


def _as_yaml(text: str) -> str:
    """Put quotes around a text if YAML would otherwise read it as something else."""
    if _PLAIN_WORDS.fullmatch(text) and text.lower() != "null":
        return text
    return quote(text)


def roles_json(report: RolesReport, sandbox: bool) -> Json:
    return {
        **document_header(report.organization_id, sandbox),
        "complete": report.is_complete,
        "roles": [_role_json(row) for row in report.rows],
    }


def _role_json(row: RoleRow) -> Json:
    return {
        "name": row.name,
        "id": row.id,
        "manifestName": row.spelling,
        "canManageKeys": row.can_manage_keys,
    }
