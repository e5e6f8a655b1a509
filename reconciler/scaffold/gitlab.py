"""The GitLab pipeline."""

import json
import re

from reconciler.scaffold.layout import Layout

MAIN_FILE = ".gitlab-ci.yml"
_HOME = (
    '"$CI_PROJECT_DIR.keyctl"'  # Beside the checkout, so that no merge request has put it there.
)
RUN = f"bash {_HOME}/env/module reconciler.pipelines.gitlab"


def _path(layout: Layout) -> str:
    return f".gitlab/{layout.named()}.yml"


def install(layout: Layout) -> str:
    """The job's own token goes to no other host."""
    token = "$CI_JOB_TOKEN" if layout.is_near_its_source else "$KEYCTL_SOURCE_TOKEN"
    helper = f"'!f() {{ echo username=gitlab-ci-token; echo password={token}; }}; f'"
    return f"""\
    - |
      (rm -rf {_HOME} && git init --quiet {_HOME}/source && cd {_HOME}/source &&
        git config credential.helper {helper} &&
        git fetch --depth 1 {layout.source.url} {layout.source.ref} && git checkout -q FETCH_HEAD)
    - bash {_HOME}/source/locks/install.sh python {_HOME}/env cli
    - export PATH={_HOME}/env/cli:"$PATH"\
"""


def _for_a_leak(layout: Layout, job: str, by_hand: str) -> str:
    """With several manifests, each has a variable of its own."""
    variable, usual = layout.variable("KEYCTL", job), f"KEYCTL_{job.upper()}"
    renamed = "" if variable == usual else f"\n  variables:\n    {usual}: ${variable}"
    return f"""\
  needs: []
  rules:
    - if: {by_hand} && ${variable}{renamed}
  script: {RUN} {job}"""


def _pipeline(layout: Layout) -> str:
    name, changed = layout.named, f"changes: {json.dumps([layout.manifest])}"
    on_main = f'$CI_COMMIT_BRANCH == "{layout.branch}"'
    by_hand = f'$CI_PIPELINE_SOURCE == "web" && {on_main}'
    revoke, replace = (layout.variable("KEYCTL", job) for job in ("revoke", "replace"))
    scheduled = f"""\
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule" && {on_main}"""
    on_merge = f"""\
    - if: $CI_PIPELINE_SOURCE == "push" && {on_main}
      {changed}
    - if: {by_hand} && ${revoke} == null && ${replace} == null"""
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
  id_tokens:
    KEYCTL_AWS_ID_TOKEN:
      aud: sts.amazonaws.com
  before_script:
{install(layout)}

.{name("write")}:
  extends: .{name("read")}
  stage: deploy
  environment:
    name: {layout.environment}
    action: access
  id_tokens:
    KEYCTL_VAULT_ID_TOKEN:
      aud: keyctl
  resource_group: {name("apply")}
  interruptible: false
  after_script:
    - {RUN} rescue

{name("plan")}:
  extends: .{name("read")}
  rules:
    - if: $CI_MERGE_REQUEST_TARGET_BRANCH_NAME == "{layout.branch}"
      changes: {json.dumps([layout.manifest, _path(layout)])}
{on_merge}
  script: {RUN} plan
  artifacts:
    paths: [keyctl-plan.json]

# Read the plan job's log, then start this one. It applies that plan or nothing. It comes last, so
# that no job of yours waits for it.
{name("apply")}:
  extends: .{name("write")}
  stage: .post
  needs: [{name("plan")}]
  when: manual
  allow_failure: false
  rules:
{on_merge}
  script: {RUN} apply

# After a leak, run a pipeline by hand with {revoke} set to the Key ID. It waits for no apply.
{name("revoke")}:
  extends: .{name("read")}
  environment:
    name: {layout.environment}
    action: access
{_for_a_leak(layout, "revoke", by_hand)}

# Then run one with {replace} set likewise, for a new credential.
{name("replace")}:
  extends: .{name("write")}
{_for_a_leak(layout, "replace", by_hand)}

{name("rotate")}:
  extends: .{name("write")}
  needs: []
{scheduled}
  script: {RUN} rotate

{name("check")}:
  extends: .{name("read")}
  stage: .post
  when: always
{scheduled}
  script: {RUN} check
"""


def files(layout: Layout) -> dict[str, str]:
    return {_path(layout): _pipeline(layout), MAIN_FILE: f"include:\n  - local: {_path(layout)}\n"}


def private_source(layout: Layout) -> str:
    remedy = "set KEYCTL_SOURCE_TOKEN to a token that can read it"
    if layout.is_near_its_source:
        remedy = "add this project to the job token allowlist of that one"
    return f"If your copy of keyctl is private, {remedy}."


def steps(layout: Layout) -> list[str]:
    read, write = f"{layout.environment}-read", layout.environment
    remaining = [
        "Add these masked CI/CD variables, each scoped to its environment:\n"
        f"{read}, not protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: a read-only key\n"
        f"{write}, protected:\n"
        "  CLICKHOUSE_CLOUD_API_KEY, CLICKHOUSE_CLOUD_API_SECRET: an admin key",
        "In the project's CI/CD settings, let job tokens push to the repository, or else add "
        f"KEYCTL_PUSH_TOKEN to {write}, protected: a token with write_repository. Let maintainers "
        "use pipeline variables, which the jobs for a leak need. Add a daily schedule for the "
        f"branch {layout.branch}. {private_source(layout)}",
        *layout.store_steps("KEYCTL_AWS_ROLE", "AWS_REGION", "GH_TOKEN"),
    ]
    if layout.on_s3:
        remaining.append(f"For {read}, set KEYCTL_AWS_ROLE to a role that only reads the state.")
    merge = (
        f"Check that {MAIN_FILE} includes {_path(layout)}, and that any `stages` there has test "
        "and deploy. Commit these files on a branch, and merge it. Read the plan, then start the "
        f"job {layout.named('apply')}."
    )
    return [*remaining, merge]


def doubts(existing: str) -> list[str]:
    """About the project's own pipeline."""
    own = re.sub(r"include:|- local: .gitlab/keyctl\S*", "", existing).strip()
    if not own or re.search("(?i)merge_request(?!.*\\s+when: never)", own):
        return []
    return [
        "if no job of yours runs on merge requests, keyctl's plan makes a second pipeline "
        'for them, which alone decides "Pipelines must succeed". Make your tests run in it too.'
    ]
