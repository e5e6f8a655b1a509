"""Decides whether GitLab's `rules`, `only` and `except` let something into a pipeline."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.scaffold.gitlab_conditions import (
    INPUT_PLACEHOLDER,
    Answer,
    Unknown,
    Value,
    Variables,
    evaluate,
    matches_pattern,
)
from reconciler.scaffold.gitlab_yaml import Section, as_list, as_section

# The words that `only` and `except` have for the values of CI_PIPELINE_SOURCE.
_REF_KEYWORDS_BY_SOURCE: dict[Value, tuple[str, ...]] = {
    "schedule": ("branches", "schedules"),
    "web": ("branches", "web"),
}


class _Match(NamedTuple):
    """A rule that may be the first of its list to match."""

    rule: Section
    is_certain: bool


def rules_admit(rules: object, variables: Variables, default_when: object = None) -> Answer:
    """Say whether GitLab's `rules` let a job run, a file be included or a pipeline start.

    The first rule that matches decides, through its `when` (or `default_when` if it has none).
    keyctl cannot always tell which rule matches, so it answers MAYBE if the candidates disagree.
    """
    possible_answers = set()
    for rule, is_certain in _possible_first_matches(rules, variables):
        possible_answers.add(_when_admits(rule.get("when", default_when)))
        if is_certain:
            break
    else:
        # No rule is sure to match, and GitLab's answer is no if none does.
        possible_answers.add(Answer.NO)
    return possible_answers.pop() if len(possible_answers) == 1 else Answer.MAYBE


def variables_set_by_rules(rules: object, variables: Variables) -> dict[str, Value]:
    """Return the variables that GitLab's `workflow:rules` set for a pipeline.

    Each rule can have `variables`, and GitLab uses those of the first rule that matches.
    """
    matches = list(_possible_first_matches(rules, variables))
    if len(matches) == 1 and matches[0].is_certain:
        return defined_variables(matches[0].rule)

    # It is unclear which rule matches, so it is unclear which values these variables get.
    return {name: Unknown.VALUE for match in matches for name in defined_variables(match.rule)}


def defined_variables(section: Section) -> dict[str, Value]:
    """Return the `variables` of a GitLab CI file, job or rule, by name.

    A value that keyctl cannot work out, such as "$OTHER_VARIABLE", becomes `Unknown.VALUE`.
    """
    values: dict[str, Value] = {}
    for name, definition in as_section(section.get("variables")).items():
        # GitLab accepts both `NAME: text` and `NAME: {value: text}`.
        value = definition.get("value", "") if isinstance(definition, dict) else definition
        is_plain_text = isinstance(value, str) and not _may_expand(value)
        values[name] = value if is_plain_text else Unknown.VALUE
    return values


def _may_expand(value: str) -> bool:
    """Return whether a variable's value may refer to another variable, or to an input."""
    is_pattern = value.startswith("/") and INPUT_PLACEHOLDER not in value
    return "$" in value and not is_pattern  # In a pattern, `$` stands for the end of the text.


def _possible_first_matches(rules: object, variables: Variables) -> Iterator[_Match]:
    """Yield each of GitLab's `rules` that could be the first to match, and so be the one used.

    There can be several, because keyctl does not know the value of every variable.
    """
    for rule in as_list(rules):
        if not isinstance(rule, dict):
            # The rule comes from a file that keyctl cannot read. Stand in for it with a rule that
            # may match, and whose effect (`when`) is unknown.
            yield _Match({"when": Unknown.VALUE}, is_certain=False)
            continue

        answer = _rule_matches(rule, variables)
        if answer is not Answer.NO:
            yield _Match(rule, is_certain=answer is Answer.YES)
        if answer is Answer.YES:
            return  # GitLab never reaches the later rules.


def _rule_matches(rule: Section, variables: Variables) -> Answer:
    """Say whether a GitLab rule's conditions (`if`, `changes` and `exists`) all hold."""
    answer = Answer.YES
    if "if" in rule:
        answer = evaluate(rule["if"], variables)

    # `changes` asks which files a push changed. In a scheduled or hand-started ("web") pipeline,
    # GitLab takes it as true, unless `compare_to` names something else to compare with.
    has_no_push = variables.value_of("CI_PIPELINE_SOURCE") in ("schedule", "web")
    ignores_changes = has_no_push and "compare_to" not in as_section(rule.get("changes"))
    depends_on_files = "exists" in rule or ("changes" in rule and not ignores_changes)
    if depends_on_files:
        # keyctl does not check conditions on files, so YES drops to MAYBE. NO stays NO.
        return min(answer, Answer.MAYBE)
    return answer


def _when_admits(when: object) -> Answer:
    """Say whether GitLab's `when` keyword adds a job to the pipeline. Only `never` does not."""
    if when is None:
        return Answer.YES
    if not isinstance(when, str) or INPUT_PLACEHOLDER in when:
        return Answer.MAYBE  # The value is unreadable, or GitLab fills it in from an input.
    return Answer.of(when != "never")


def job_is_admitted(job: Section, variables: Variables) -> Answer:
    """Say whether GitLab puts a job into a scheduled or hand-started pipeline on a branch."""
    if job.get("rules") is not None:
        return rules_admit(job["rules"], variables, default_when=job.get("when"))

    # Every condition under `only` must hold, and none under `except` may.
    # Answers are ordered NO < MAYBE < YES, so `min` means "and", and `max` means "or".
    is_wanted = min(_evaluate_filter(job.get("only"), variables), default=Answer.YES)
    is_excluded = max(_evaluate_filter(job.get("except"), variables), default=Answer.NO)
    return min(is_wanted, is_excluded.opposite, _when_admits(job.get("when")))


def _evaluate_filter(job_filter: object, variables: Variables) -> Iterator[Answer]:
    """Yield whether each condition under a GitLab job's `only` or `except` holds.

    The pipeline is taken to be scheduled or started by hand, and not started by a push.
    """
    if job_filter is None:
        return

    # `only: [main]` is short for `only: {refs: [main]}`.
    conditions = job_filter if isinstance(job_filter, dict) else {"refs": job_filter}
    # One matching item is enough for a condition. `max` finds it, since NO < MAYBE < YES.
    for keyword, items in conditions.items():
        if keyword == "refs":
            yield max((_ref_matches(ref, variables) for ref in as_list(items)), default=Answer.NO)
        elif keyword == "variables":
            yield max((evaluate(item, variables) for item in as_list(items)), default=Answer.NO)
        elif keyword == "changes":
            yield Answer.YES  # Without a push, GitLab takes `changes` as true.
        else:
            yield Answer.MAYBE  # keyctl cannot evaluate any other keyword.


def _ref_matches(ref: object, variables: Variables) -> Answer:
    """Say whether one item of a GitLab job's `only` or `except` list matches a pipeline.

    The item is a branch (`main`), a pattern (`/^release/`) or a kind of pipeline (`schedules`).
    """
    if not isinstance(ref, str) or INPUT_PLACEHOLDER in ref:
        return Answer.MAYBE  # The item is unreadable, or GitLab fills it in from an input.

    name, _, project_path = ref.partition("@")
    branch = str(variables.value_of("CI_COMMIT_BRANCH"))
    if name.startswith("/"):
        answer = matches_pattern(branch, pattern=name)
    else:
        pipeline_kinds = _REF_KEYWORDS_BY_SOURCE[variables.value_of("CI_PIPELINE_SOURCE")]
        answer = Answer.of(name == branch or name in pipeline_kinds)

    if project_path:
        # `main@group/project` holds only in that project, which keyctl does not check. So YES drops
        # to MAYBE, and NO stays NO.
        return min(answer, Answer.MAYBE)
    return answer
