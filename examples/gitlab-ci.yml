# Plans on merge requests, applies a saved plan at a click, and rotates and checks on a schedule.
.keyctl-read:
  image: python:3.13
  stage: test
  environment:
    name: clickhouse-keys-read
    action: verify
  variables:
    KEYCTL_FILE: "keys.yaml"
    KEYCTL_STRICT: "true"
    KEYCTL_UNMANAGED: fail
  before_script:
    - python -I -m pip install --quiet "clickhouse-keyctl @ git+https://github.com/your-org/keyctl@0000000000000000000000000000000000000000"

.keyctl-write:
  extends: .keyctl-read
  stage: deploy
  environment:
    name: clickhouse-keys
    action: access
  resource_group: keyctl-apply
  interruptible: false
  after_script:
    - python -I -m reconciler.pipelines.gitlab rescue

keyctl-plan:
  extends: .keyctl-read
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
      changes: ["keys.yaml"]
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      changes: ["keys.yaml"]
    - if: $CI_PIPELINE_SOURCE == "web" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab plan
  artifacts:
    paths: [keyctl-plan.json]

# Read the plan job's log, then start this one. It applies that plan or nothing.
keyctl-apply:
  extends: .keyctl-write
  needs: [keyctl-plan]
  when: manual
  rules:
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      changes: ["keys.yaml"]
    - if: $CI_PIPELINE_SOURCE == "web" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab apply

# After a leak: run a pipeline by hand, and start this job with KEYCTL_REVOKE set to the Key ID.
keyctl-revoke:
  extends: .keyctl-read
  environment:
    name: clickhouse-keys
    action: access
  needs: []
  when: manual
  rules:
    - if: $CI_PIPELINE_SOURCE == "web" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab revoke

# Then start this one with KEYCTL_REPLACE set likewise, for a new credential.
keyctl-replace:
  extends: .keyctl-write
  needs: []
  when: manual
  rules:
    - if: $CI_PIPELINE_SOURCE == "web" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab replace

keyctl-rotate:
  extends: .keyctl-write
  needs: []
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab rotate

keyctl-check:
  extends: .keyctl-read
  stage: .post
  when: always
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script: python -I -m reconciler.pipelines.gitlab check
