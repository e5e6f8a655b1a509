"""Reads the organization's roles for `keyctl roles`. It needs no state."""

from http import HTTPStatus

from reconciler.cloud.client import Cloud, Survey, find_organization
from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.model.keys import LEGACY_ROLES, LiveOrganization
from reconciler.operations.workspace import Workspace
from reconciler.reports.roles import RolesReport, build_roles_report

_PERMISSION_TO_LIST_ROLES = "control-plane:organization:manage"


def list_roles(workspace: Workspace) -> RolesReport:
    """Return a report of the organization's roles, as far as keyctl's API key can see them."""
    cloud = Cloud(workspace.transport, _find_own_organization(workspace))
    survey = _survey_roles(workspace, cloud)
    live = LiveOrganization(
        organization_id=cloud.organization_id,
        keys={},
        roles=survey.roles,
        roles_hidden=survey.roles_hidden,
        now=cloud.now(),
    )
    return build_roles_report(live)


def _find_own_organization(workspace: Workspace) -> str:
    """Return the ID of the API key's organization, and raise if the user has configured another.

    Without this check, a wrong organization ID would look like a missing permission, because the
    API refuses to list roles in the same way in both cases.
    """
    organization_id = find_organization(workspace.transport)
    declared_id = workspace.environment.declared_organization_id()
    if declared_id not in (None, organization_id):
        raise KeyctlError(
            f"the credentials belong to organization {organization_id}, but the manifest or "
            f"CLICKHOUSE_ORG_ID names {declared_id}."
        )
    return organization_id


def _survey_roles(workspace: Workspace, cloud: Cloud) -> Survey:
    """List as many roles as keyctl's API key is allowed to see, and warn if some may be missing."""
    role_model = workspace.manifest.role_model
    try:
        survey = cloud.survey_roles(role_model)
    except ApiError as error:
        # `from_api` rules out a 403 that came from a proxy.
        lacks_permission = error.from_api and error.status == HTTPStatus.FORBIDDEN
        if not lacks_permission:
            raise
        # keyctl was denied both sources of roles: the list of roles, and the list of keys.
        workspace.reporter.note(_only_system_roles_warning(role_model))
        return Survey(keys={}, roles=(), roles_hidden=True)

    if survey.roles_hidden:
        workspace.reporter.note(
            f"warning: this API key may not list roles, which needs {_PERMISSION_TO_LIST_ROLES}. "
            "The list has only ClickHouse's system roles and the roles that keys hold. To see "
            "every role, use a key with the Admin role, or look in the console."
        )
    return survey


def _only_system_roles_warning(role_model: str) -> str:
    """Return the warning for an API key that lacks permission to list both roles and keys."""
    message = (
        "warning: this API key may list neither roles nor keys, so the list has only ClickHouse's "
        "system roles. To see every role, use a key with the Admin role, or look in the console."
    )
    # The manifest's `role_model` is "legacy", "custom", or "auto" if the user has not said which.
    might_use_legacy_roles = role_model == "auto"
    if might_use_legacy_roles:
        legacy_names = ", ".join(role.name for role in LEGACY_ROLES)
        message += f" An organization with legacy roles has these instead: {legacy_names}."
    return message
