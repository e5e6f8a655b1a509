"""The GitLab pipeline."""

import json

from reconciler.scaffold.layout import Layout

MAIN_FILE = ".gitlab-ci.yml"
_RUN = "python -I -m reconciler.pipelines.gitlab"
_ON_MAIN = "$CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH"
_AWS = """\
    - echo "$KEYCTL_ID_TOKEN" > "$AWS_WEB_IDENTITY_TOKEN_FILE"
  id_tokens:
    KEYCTL_ID_TOKEN:
      aud: sts.amazonaws.com
"""


def _path(layout: Layout) -> str:
    return f".gitlab/{layout.named()}.yml"


def _pipeline(layout: Layout) -> str:
    name, changed = layout.named, f"changes: {json.dumps([layout.manifest])}"
    source = f"git+{layout.source.url}@{layout.source.ref}"
    token_file = "    AWS_WEB_IDENTITY_TOKEN_FILE: /tmp/keyctl-id-token\n" if layout.on_s3 else ""
    scheduled = f"""\
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule" && {_ON_MAIN}"""
    by_hand = f'$CI_PIPELINE_SOURCE == "web" && {_ON_MAIN}'
    on_merge = f"""\
    - if: $CI_PIPELINE_SOURCE == "push" && {_ON_MAIN}
      {changed}
    - if: {by_hand}"""
    return f"""\
# Plans on merge requests, applies a saved plan at a click, and rotates and checks on a schedule.
.{name("read")}:
  image: python:3.13
  stage: test
  environment:
    name: {layout.environment}-read
    action: verify
  variables:
    KEYCTL_FILE: {json.dumps(layout.manifest)}
    KEYCTL_STRICT: "true"
    KEYCTL_UNMANAGED: fail
{token_file}\
  before_script:
    - python -I -m pip install --quiet "clickhouse-keyctl @ {source}"
{_AWS if layout.on_s3 else ""}
.{name("write")}:
  extends: .{name("read")}
  stage: deploy
  environment:
    name: {layout.environment}
    action: access
  resource_group: {name("apply")}
  interruptible: false
  after_script:
    - {_RUN} rescue

{name("plan")}:
  extends: .{name("read")}
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
      {changed}
{on_merge}
  script: {_RUN} plan
  artifacts:
    paths: [keyctl-plan.json]

# Read the plan job's log, then start this one. It applies that plan or nothing.
{name("apply")}:
  extends: .{name("write")}
  needs: [{name("plan")}]
  when: manual
  rules:
{on_merge}
  script: {_RUN} apply

# After a leak: run a pipeline by hand, and start this job with KEYCTL_REVOKE set to the Key ID.
{name("revoke")}:
  extends: .{name("read")}
  environment:
    name: {layout.environment}
    action: access
  needs: []
  when: manual
  rules:
    - if: {by_hand}
  script: {_RUN} revoke

# Then start this one with KEYCTL_REPLACE set likewise, for a new credential.
{name("replace")}:
  extends: .{name("write")}
  needs: []
  when: manual
  rules:
    - if: {by_hand}
  script: {_RUN} replace

{name("rotate")}:
  extends: .{name("write")}
  needs: []
{scheduled}
  script: {_RUN} rotate

{name("check")}:
  extends: .{name("read")}
  stage: .post
  when: always
{scheduled}
  script: {_RUN} check
"""


def files(layout: Layout) -> dict[str, str]:
    return {_path(layout): _pipeline(layout), MAIN_FILE: f"include:\n  - local: {_path(layout)}\n"}


def steps(layout: Layout) -> list[str]:
    read, write = f"{layout.environment}-read", layout.environment
    remaining = [
        "Add these masked CI/CD variables, each scoped to its environment:\n"
        f"{read}, not protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: a read-only key\n"
        f"{write}, protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: an admin key\n"
        "  KEYCTL_PUSH_TOKEN: a project access token with write_repository",
        f"Add a daily pipeline schedule for the branch {layout.branch}.",
    ]
    if layout.on_s3:
        remaining.append(
            "Add the variables AWS_DEFAULT_REGION and, for each of the two environments, "
            "AWS_ROLE_ARN: the roles that read and write the state through OIDC."
        )
    merge = (
        f"Check that {MAIN_FILE} includes {_path(layout)}, and that any `stages` there has test "
        "and deploy. Commit these files on a branch, and merge it. Read the plan, then start the "
        f"job {layout.named('apply')}."
    )
    return [*remaining, merge]
