"""The GitHub workflows."""

import json
from textwrap import dedent, indent

from reconciler.scaffold.layout import Layout

_CHECKOUT = "actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2"
_FETCHED = "./.keyctl/action # zizmor: ignore[self-repository] The step above has fetched it."
_VAULT = ("VAULT_ADDR", "VAULT_NAMESPACE", "VAULT_ROLE", "VAULT_AUTH_PATH")
_DELIVERING = ("apply", "rotate")
_AS_ADMIN = (*_DELIVERING, "revoke")
_SAME_REPOSITORY = "github.event.pull_request.head.repo.full_name == github.repository"


def _value(expression: str) -> str:
    return "${{ " + expression + " }}"


def _mapping(name: str, values: dict[str, str]) -> list[str]:
    return [f"{name}:", *(f"  {field}: {value}" for field, value in values.items())]


def _step(uses: str, inputs: dict[str, str], env: dict[str, str] | None = None) -> list[str]:
    details = [*_mapping("with", inputs), *(_mapping("env", env) if env else ())]
    return [f"- uses: {uses}", *(f"  {line}" for line in details)]


def _credentials(layout: Layout, command: str) -> dict[str, str]:
    is_admin, halves = command in _AS_ADMIN, ("KEY", "SECRET")
    names = {f"CLICKHOUSE_CLOUD_API_{half}": _read_key(layout, half) for half in halves}
    secrets = {name: name for name in names} if is_admin else names
    variables = {}
    if _signs_in(layout, command):
        variables["KEYCTL_AWS_ROLE"] = _aws_role(layout, is_admin)
        variables["AWS_DEFAULT_REGION"] = "AWS_REGION"
    if command in _DELIVERING:
        secrets |= {"GH_TOKEN": "KEYCTL_GITHUB_TOKEN", "VAULT_TOKEN": "VAULT_TOKEN"}
        variables |= {name: name for name in _VAULT}
    if is_admin and layout.on_s3:
        variables["KEYCTL_S3_ENCRYPTION"] = "KEYCTL_S3_ENCRYPTION"
    return {
        **{name: _value(f"secrets.{secret}") for name, secret in secrets.items()},
        **{name: _value(f"vars.{variable}") for name, variable in variables.items()},
    }


def _signs_in(layout: Layout, command: str) -> bool:
    """A job that delivers is ready for a destination that the manifest gets later."""
    return layout.on_s3 or command in _DELIVERING


def _read_key(layout: Layout, half: str) -> str:
    return layout.variable("CLICKHOUSE", f"READ_{half}")


def _aws_role(layout: Layout, writes: bool) -> str:
    return layout.variable("KEYCTL", "AWS_ROLE" if writes else "AWS_READ_ROLE")


def _steps(layout: Layout, command: str, inputs: dict[str, str]) -> list[str]:
    lines, source = _step(_CHECKOUT, {"persist-credentials": "false"}), layout.source
    if not source.action:
        lines += [
            "- run: |",
            "    rm -rf .keyctl/action && git init --quiet .keyctl/action && cd .keyctl/action",
            f"    git fetch --depth 1 {source.url} {source.ref} && git checkout FETCH_HEAD",
        ]
    inputs = {"command": command, "file": json.dumps(layout.manifest), **inputs}
    return lines + _step(source.action or _FETCHED, inputs, _credentials(layout, command))


def _job(layout: Layout, command: str, inputs: dict[str, str] | None = None) -> str:
    writes = command in _AS_ADMIN
    permissions = {"contents": "write" if writes else "read"}
    permissions |= {"pull-requests": "write"} if command in ("plan", "apply", "rotate") else {}
    permissions |= {"issues": "write"} if command == "check" else {}
    permissions |= {"id-token": "write"} if _signs_in(layout, command) else {}
    lines = ["runs-on: ubuntu-latest"]
    if writes:
        lines += [
            f"if: github.ref == 'refs/heads/{layout.branch}'",
            f"environment: {layout.environment}",
        ]
    elif command == "plan" and layout.on_s3:
        lines += [f"if: {_SAME_REPOSITORY} # A fork cannot read the state."]
    lines += [*_mapping("permissions", permissions), "steps:"]
    lines += [f"  {line}" for line in _steps(layout, command, inputs or {})]
    return f"  {command}:\n" + indent("\n".join(lines), "    ") + "\n"


def _workflow(
    layout: Layout, name: str, purpose: str, triggers: str, *jobs: str
) -> tuple[str, str]:
    title = layout.named(name)
    events = indent(dedent(triggers).strip(), "  ")
    head = f"# {purpose}\nname: {title}\n\non:\n{events}\n\npermissions: {{}}\n"
    if name in _DELIVERING:
        head += "\n# Apply and rotate take turns, and a run that has begun is never cancelled.\n"
        head += f"concurrency:\n  group: {layout.named('apply')}\n  cancel-in-progress: false\n"
    elif name == "plan":
        head += (
            f"\nconcurrency:\n  group: {title}-{_value('github.ref')}\n  cancel-in-progress: true\n"
        )
    return f".github/workflows/{title}.yml", f"{head}\njobs:\n" + "\n".join(jobs)


def files(layout: Layout) -> dict[str, str]:
    paths, trusted = json.dumps([layout.manifest]), _value(_SAME_REPOSITORY)
    planned = json.dumps([layout.manifest, f".github/workflows/{layout.named('*')}.yml"])
    plan = _job(
        layout,
        "plan",
        {
            "no-rotate": "true",
            "strict": "true",
            "refresh": f"{trusted} # A fork gets no secrets.",
            "comment": trusted,
        },
    )
    by_hand = {name: _value(f"inputs.{name}") for name in ("digest", "replace", "allow-reenable")}
    merge = f"""
        push:
          branches: {json.dumps([layout.branch])}
          paths: {paths}
        workflow_dispatch:
          inputs:
            digest:
              description: Digests of held keys to approve, or of a whole plan
            replace:
              description: Or give this handle or Key ID a new credential, and change no other key
            allow-reenable:
              description: Keys to bring back although someone cut them off
    """
    leak = """
        workflow_dispatch:
          inputs:
            key:
              description: The leaked key's Key ID or handle, and never its secret
              required: true
    """
    return dict(
        (
            _workflow(
                layout,
                "plan",
                "Shows the plan on each pull request, with a read-only key.",
                f"pull_request:\n  paths: {planned}",
                plan,
            ),
            _workflow(
                layout,
                "apply",
                "On a merge, applies what was reviewed. By hand, it also replaces a leaked key.",
                merge,
                _job(layout, "apply", by_hand),
            ),
            _workflow(
                layout,
                "rotate",
                "Rotates the keys that are due, and does nothing else.",
                _schedule("43 9 * * *"),
                _job(layout, "rotate"),
            ),
            _workflow(
                layout,
                "check",
                "Fails, and keeps an issue open, while the manifest is not in force.",
                _schedule("17 */4 * * *"),
                _job(layout, "check", {"unmanaged": "fail"}),
            ),
            _workflow(
                layout,
                "revoke",
                "Disables a leaked key now. It does not wait for an apply.",
                leak,
                _job(layout, "revoke", {"revoke": _value("inputs.key")}),
            ),
        )
    )


def _schedule(cron: str) -> str:
    return f'schedule:\n  - cron: "{cron}"\nworkflow_dispatch:'


def steps(layout: Layout) -> list[str]:
    remaining = [
        f"Add a read-only ClickHouse key as the repository secrets {_read_key(layout, 'KEY')} and "
        f"{_read_key(layout, 'SECRET')}.",
        f"Create the GitHub environment {layout.environment}, limited to the branch "
        f"{layout.branch}. Add an admin key as its secrets CLICKHOUSE_CLOUD_API_KEY and "
        "CLICKHOUSE_CLOUD_API_SECRET. If your plan has no environments, make them repository "
        "secrets, which anyone who can push a branch can then read.",
    ]
    if layout.on_s3:
        remaining.append(
            f"Set the repository variable {_aws_role(layout, False)}: the role that reads the "
            "state through OIDC."
        )
    remaining += layout.store_steps(_aws_role(layout, True), "AWS_REGION", "KEYCTL_GITHUB_TOKEN")
    merge = "Commit these files on a branch, open a pull request, read its plan, and merge it."
    if not layout.source.action:
        merge += " The pipeline fetches keyctl with no token, so its source must be public."
    elif layout.is_near_its_source:
        merge += (
            " If your copy of keyctl is private, this repository must be too, and that one must "
            "allow access under Settings > Actions > General."
        )
    else:
        merge += " keyctl's repository must be public, unless it has the same owner as this one."
    return [*remaining, merge]
