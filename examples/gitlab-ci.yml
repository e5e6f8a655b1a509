# Plan on merge requests, apply the saved plan on the default branch, and check drift on a schedule.
# The state is in S3. Give the clickhouse-keys environment an admin key as protected variables,
# and every other job a read-only one, under the same two names:
# CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET.
# Replace your-org/keyctl and the zeros with your copy of keyctl and a commit in it.
stages: [plan, apply]

variables:
  KEYCTL_SOURCE: git+https://gitlab.com/your-org/keyctl@0000000000000000000000000000000000000000

default:
  image: python:3.13
  before_script:
    - python -I -m pip install "clickhouse-keyctl[aws] @ $KEYCTL_SOURCE"

plan:
  stage: plan
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script:
    - keyctl plan --out plan.json
  artifacts:
    paths: [plan.json]

apply:
  stage: apply
  rules:
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      when: manual
  environment: clickhouse-keys
  resource_group: keyctl-apply
  interruptible: false
  script:
    - keyctl apply plan.json

drift:
  stage: plan
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  script:
    - keyctl drift
