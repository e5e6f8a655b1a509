"""`init` names the jobs of a GitLab project that keyctl's pipelines would run too."""

import re

import pytest
import yaml

from reconciler.scaffold import gitlab, gitlab_advice
from reconciler.scaffold.gitlab_conditions import Answer, Variables, evaluate
from reconciler.scaffold.layout import Layout
from reconciler.scaffold.source import choose_source
from tests.support import gitlab_project
from tests.support.files import read_files
from tests.support.gitlab_project import printed_condition, write_files
from tests.support.remote import SOURCE
from tests.support.services import ROOT

LAYOUT = Layout("keys.yaml", "main", choose_source(SOURCE, False), None, "", frozenset())
KEYCTL_FILES = gitlab.pipeline_files(LAYOUT)


@pytest.fixture
def advice(tmp_path):
    def for_project(main_text, default_branch="main", **other_files):
        write_files(tmp_path, {**KEYCTL_FILES, gitlab.MAIN_FILE: main_text, **other_files})
        return "\n".join(gitlab_advice.steps_for_own_jobs(tmp_path, LAYOUT, default_branch))

    return for_project


def named_jobs(text, verb="would"):
    lists = re.findall(rf"jobs {verb} run in keyctl's pipelines: (.*?\")\.", text)
    return [re.findall('"(.*?)"', names) for names in lists]


@pytest.mark.parametrize("options", [(), ("--upgrade",)])
def test_init_names_the_jobs_until_they_have_the_printed_lines(project, remote, options):
    init = ("init", "--ci", "gitlab", "--source", SOURCE)
    assert "own jobs" not in project.run(*init).out
    write_files(project.folder, gitlab_project.FILES)
    before = read_files(project)
    output = project.run(*init, *options).out
    assert named_jobs(output) == [gitlab_project.WITH_RULES, gitlab_project.WITHOUT_RULES]
    assert (named_jobs(output, "may"), read_files(project)) == ([], before)

    condition = printed_condition(output)
    assert condition in (ROOT / "docs/gitlab.md").read_text()
    write_files(project.folder, gitlab_project.files_after_advice(condition))
    assert "own jobs" not in project.run(*init, *options).out


def test_no_job_of_keyctl_waits_for_a_stage():
    pipeline = yaml.safe_load(KEYCTL_FILES[".gitlab/keyctl.yml"])
    assert all("needs" in job for name, job in pipeline.items() if not name.startswith("."))
    check = pipeline["keyctl-check"]
    assert (check["needs"][0]["job"], check["when"]) == ("keyctl-rotate", "always")


@pytest.mark.parametrize(
    ("job", "verb"),
    [
        ("trigger: other/project", "would"),
        ("trigger: {include: child.yml}, only: [pushes]", None),
        ("script: x, when: manual", "would"),
        ("script: x, when: never, rules: [{if: $CI}]", None),
        ("script: x, rules: []", None),
        ("script: x, rules: [{changes: [src/*]}]", "would"),
        ("script: x, rules: [{changes: {paths: [a], compare_to: v1}}]", "may"),
        ("script: x, rules: [{exists: [Dockerfile]}]", "may"),
        ("script: x, rules: [{if: $SET_ELSEWHERE}]", "may"),
        ("script: x, rules: [{if: $SET_ELSEWHERE, when: manual}, {when: always}]", "would"),
        ("script: x, rules: [{if: $SET_ELSEWHERE, when: never}, {when: always}]", "may"),
        ("script: x, rules: [!reference [.elsewhere, rules]]", "may"),
        ("script: x, rules: [{if: $MODE == 'on'}]", None),
        ("script: x, rules: [{if: $MODE == 'on'}], variables: {MODE: on}", "would"),
        ("script: x, rules: [{if: $MODE == 'on'}], inherit: {variables: false}", "may"),
        ("script: x, rules: [{if: $MODE == 'on'}], parallel: {matrix: [MODE: [on]]}", "may"),
        ("script: x, only: [/^ma/]", "would"),
        ("script: x, only: [main@acme/app]", "may"),
        ("script: x, only: {refs: [main], variables: [$CI_COMMIT_TAG]}", None),
        ("script: x, except: [schedules]", "would"),
        ("script: x, except: {refs: [tags], changes: [docs/*]}", None),
    ],
)
def test_each_way_to_limit_a_job(advice, job, verb):
    text = advice(f"variables: {{MODE: {{value: off}}}}\njob: {{{job}}}")
    assert [each for each in ("would", "may") if named_jobs(text, each)] == ([verb] if verb else [])


@pytest.mark.parametrize(
    ("condition", "answer"),
    [
        ('$A == "a" || $UNSET && $EMPTY', Answer.YES),
        ('($A == "a" || $UNSET) && $EMPTY', Answer.NO),
        ("$UNSET == null && $EMPTY != null && !$EMPTY", Answer.YES),
        ("${A} =~ $PATTERN && $A !~ /b|c\\/d/", Answer.YES),
        ("$OTHER && $UNSET", Answer.NO),
        ("$OTHER || $A", Answer.YES),
        ("$A =~ /[[:alpha:]]/", Answer.MAYBE),
        ("$A =~ /a(/", Answer.MAYBE),
        ('"$[[ inputs.name ]]" == "a"', Answer.MAYBE),
        ("$A ==", Answer.MAYBE),
        ("(" * 2000, Answer.MAYBE),
    ],
    ids=lambda value: str(value)[:40],
)
def test_conditions(condition, answer):
    values = {"A": "a", "EMPTY": "", "UNSET": None, "PATTERN": "/^a$/"}
    assert evaluate(condition, Variables(values)) is answer


def test_the_default_branch_may_not_be_keyctls(advice):
    text = "job: {script: x, rules: [{if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH}]}"
    assert advice(text, default_branch="develop") == ""


def test_workflow_rules_that_keep_keyctls_pipelines_from_starting(advice):
    rules = "workflow:\n  rules:\n{}    - if: $CI_PIPELINE_SOURCE == '{}'\n"
    text = advice(rules.format("", "push"))
    assert ("keep GitLab from starting" in text, "no merge request pipelines" in text) == (
        True,
        True,
    )
    text = advice(rules.format(f"    - if: {printed_condition(text)}\n", "merge_request_event"))
    assert ("keep GitLab" in text, "no pipeline for a push to main" in text) == (False, True)
    assert "may keep GitLab" in advice("workflow: {rules: [{if: $SET_ELSEWHERE}]}")

    usual = """\
workflow:
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    - {if: $CI_COMMIT_BRANCH && $CI_OPEN_MERGE_REQUESTS, when: never}
    - {if: $CI_COMMIT_BRANCH, variables: {DEPLOY: "no"}}
job: {script: x, rules: [{if: $DEPLOY == "yes"}]}
"""
    assert advice(usual) == ""


def test_missing_stages_are_named(advice):
    assert advice("stages: [build, test]").startswith("Add deploy to your `stages`")


def test_includes_that_cannot_be_read_are_named(advice, tmp_path):
    (tmp_path / "link.yml").symlink_to(ROOT / "action.yml")
    text = advice("""\
include:
  - https://user:hidden@ci.example.test/a.yml?token=hidden
  - template: Jobs/SAST.gitlab-ci.yml
  - {project: acme/ci, file: b.yml}
  - component: ci.example.test/acme/c@1
  - local: $FOLDER/d.yml
  - missing.yml
  - link.yml
sast: {stage: test}
deploy: {extends: .elsewhere, script: x}
keyctl-plan: {tags: [ours]}
""")
    assert (text.count("keyctl cannot read"), "hidden" in text) == (7, False)
    assert 'only part of these jobs: "sast", "deploy".' in text


def test_nested_circular_and_conditional_includes_with_inputs(advice):
    files = {
        "ci/a.yml": "spec: {inputs: {x: }}\n---\ninclude: ci/b.yml\na: {script: x}",
        "ci/b.yml": "include: ci/a.yml\nb: {script: x}\nc: {script: x}",
        "extra.yml": "d: {script: x}",
    }
    main = "include: ['**/a.yml', {local: extra.yml, rules: [if: $X]}]\nc: {only: [tags]}"
    text = advice(main, **files)
    assert (named_jobs(text), named_jobs(text, "may")) == ([["b", "a"]], [["d"]])


ODD_VALUES = ["~", "1", "[]", "{}", "[[~]]", "[{a: [b]}]", "&s [*s, *s]", "&m {a: *m}", "!x y"]
ODD_VALUES += ["!reference x", "!reference [job]", "!reference [[a]]", "2024-13-45", '"\\0*/\\e"']
KEYWORDS = [
    "rules",
    "only",
    "except",
    "when",
    "extends",
    "variables",
    "inherit",
    "parallel",
    "script",
    "trigger",
]


@pytest.mark.parametrize("value", ODD_VALUES)
def test_an_odd_value_anywhere_is_no_error(advice, value):
    places = [f"{keyword}: *odd" for keyword in ("include", "stages", "variables", "job")]
    places += ["workflow: {rules: [{variables: *odd}, *odd]}"]
    places += [f"{keyword}-job: {{run: x, {keyword}: *odd}}" for keyword in KEYWORDS]
    places += ["rule: {run: x, rules: [{if: *odd, changes: *odd, when: *odd}]}"]
    places += ["filter: {run: x, only: {refs: *odd, variables: *odd}}"]
    anchored = re.sub(r"\*[sm]", "*odd", re.sub("^&[sm] ", "", value))
    text = advice("\n".join([f".odd: &odd {anchored}", *places]))
    assert ("not a valid YAML" in text, "\x1b" in text) == (False, False)


@pytest.mark.parametrize("text", ["a: [", "- a", "\0", "a: *b", "? [a]\n: b", "[" * 400])
def test_a_broken_file_is_named(advice, text):
    assert 'cannot read ".gitlab-ci.yml"' in advice(text)


def test_a_repeated_anchor_and_circular_extends_are_read(advice):
    text = advice(".a: &x {only: [tags]}\n.b: &x {script: x}\njob: *x\nc: {extends: [c, c]}")
    assert (named_jobs(text), 'part of these jobs: "c"' in text) == ([["job"]], True)
