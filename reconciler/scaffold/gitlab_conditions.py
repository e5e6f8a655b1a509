"""Evaluates the conditions of GitLab's CI files, such as `$CI_COMMIT_BRANCH == "main"`, offline.

A project's settings can define variables that keyctl cannot see, so a condition has three possible
answers. Whatever keyctl cannot parse gets the answer MAYBE, and never an error.
"""

import re
import warnings
from collections import deque
from collections.abc import Mapping
from enum import Enum, IntEnum, auto
from typing import NamedTuple

_TOKEN = re.compile(
    r"""\$\w+ | \$\{\w+\} | "[^"]*" | '[^']*' | /(?:\\.|[^/\\])+/[a-z]*
    | == | != | =~ | !~ | && | \|\| | null | \S""",
    re.VERBOSE,
)
_PATTERN = re.compile(r"/(?P<expression>.+)/(?P<flags>[ims]*)", re.DOTALL)
# GitLab fills in an included file's inputs, written `$[[ inputs.name ]]`, before it reads the file.
INPUT_PLACEHOLDER = "$[["


class Answer(IntEnum):
    """Whether something holds. `min` of two answers is their "and", and `max` is their "or"."""

    NO = 0
    MAYBE = 1
    YES = 2

    @classmethod
    def of(cls, is_true: bool) -> "Answer":
        return cls.YES if is_true else cls.NO

    @property
    def opposite(self) -> "Answer":
        return Answer(Answer.YES - self)


class Unknown(Enum):
    """Stands for the value of a variable that keyctl cannot see."""

    VALUE = auto()


Value = str | None | Unknown  # None is the value of a variable that is not set.


class Variables(NamedTuple):
    """What keyctl knows about the variables of a pipeline."""

    values: Mapping[str, Value]
    # A variable whose name begins like one of these is not set, unless `values` has it.
    unset_prefixes: tuple[str, ...] = ()

    def value_of(self, name: str) -> Value:
        """Return a CI variable's value: None if it is unset, or Unknown if keyctl cannot tell."""
        if name in self.values:
            return self.values[name]
        # For example, CI_MERGE_REQUEST_* variables are never set in a scheduled pipeline.
        is_known_to_be_unset = name.startswith(self.unset_prefixes)
        if is_known_to_be_unset:
            return None
        return Unknown.VALUE  # The project's settings in GitLab may define the variable.

    def with_defaults(self, defaults: Mapping[str, Value]) -> "Variables":
        """Add the variables that a CI file defines. The pipeline's own variables override them."""
        return self._replace(values={**defaults, **self.values})


def evaluate(condition: object, variables: Variables) -> Answer:
    """Say whether a GitLab CI condition, such as `$CI_COMMIT_BRANCH == "main"`, is true.

    The answer is MAYBE if keyctl cannot parse the condition, or lacks a value that it needs.
    """
    if not isinstance(condition, str):
        return Answer.MAYBE
    if INPUT_PLACEHOLDER in condition:
        return Answer.MAYBE  # keyctl does not know what GitLab puts in for `$[[ inputs.name ]]`.
    try:
        return _ConditionReader(condition, variables).read_whole_condition()
    except (_BadSyntax, RecursionError):
        return Answer.MAYBE


def matches_pattern(text: str, pattern: str) -> Answer:
    """Say whether text matches a regular expression in GitLab's notation, such as `/^v1/i`.

    GitLab uses the RE2 dialect. The answer is MAYBE if Python cannot read the pattern reliably.
    """
    parts = _PATTERN.fullmatch(pattern)
    # Python would misread RE2's named character classes, such as `[[:digit:]]`.
    if parts is None or "[:" in pattern:
        return Answer.MAYBE

    expression = parts["expression"].replace(r"\z", r"\Z")  # Python's "end of text" is \Z.
    flags = re.IGNORECASE if "i" in parts["flags"] else re.NOFLAG
    try:
        # Python only warns about some ambiguous syntax. Treat such a warning as a failure.
        with warnings.catch_warnings(action="error"):
            return Answer.of(re.search(expression, text, flags) is not None)
    except (re.error, Warning, OverflowError, RecursionError):
        return Answer.MAYBE


class _BadSyntax(Exception):
    """A condition is not written in the part of GitLab's syntax that keyctl knows."""


class _ConditionReader:
    """Reads a condition from left to right, and evaluates each part as it is read."""

    def __init__(self, condition: str, variables: Variables) -> None:
        self._tokens: deque[str] = deque(_TOKEN.findall(condition))
        self._variables = variables

    def read_whole_condition(self) -> Answer:
        answer = self._read_or_expression()
        if self._tokens:
            raise _BadSyntax
        return answer

    def _read_or_expression(self) -> Answer:
        """Consume and evaluate `a || b || ...`, in which each operand may contain `&&`."""
        answer = self._read_and_expression()
        while self._consume_if_next("||"):
            # Answers are ordered NO < MAYBE < YES, so `max` is their logical "or".
            answer = max(answer, self._read_and_expression())
        return answer

    def _read_and_expression(self) -> Answer:
        """Consume and evaluate `a && b && ...` in a GitLab CI condition."""
        answer = self._read_operand()
        while self._consume_if_next("&&"):
            # Answers are ordered NO < MAYBE < YES, so `min` is their logical "and".
            answer = min(answer, self._read_operand())
        return answer

    def _read_operand(self) -> Answer:
        """Consume and evaluate the next operand of `&&` or `||` in a GitLab CI condition.

        An operand is a negation, a condition in parentheses, a comparison or a lone variable.
        """
        if self._consume_if_next("!"):
            return self._read_operand().opposite
        if self._consume_if_next("("):
            answer = self._read_or_expression()
            if not self._consume_if_next(")"):
                raise _BadSyntax
            return answer

        left = self._read_value()
        for operator in ("==", "!=", "=~", "!~"):
            if self._consume_if_next(operator):
                return _compare(left, operator, self._read_value())
        if isinstance(left, Unknown):
            return Answer.MAYBE  # keyctl cannot see this variable's value.
        return Answer.of(bool(left))  # A lone variable is true if it is set and not empty.

    def _read_value(self) -> Value:
        """Consume the next token of a GitLab CI condition, and return the value it stands for."""
        token = self._tokens.popleft() if self._tokens else ""
        if token == "null":
            return None
        if len(token) > 1 and token[0] == "$":  # A variable: $NAME or ${NAME}.
            return self._variables.value_of(token.strip("${}"))
        if len(token) > 1 and token[0] in "\"'":  # A quoted string.
            return token[1:-1]
        if len(token) > 1 and token[0] == "/":  # A regular expression, which keeps its slashes.
            return token
        raise _BadSyntax

    def _consume_if_next(self, token: str) -> bool:
        """Move past the next token if it is this one, and return whether it was."""
        if self._tokens and self._tokens[0] == token:
            self._tokens.popleft()
            return True
        return False


def _compare(left: Value, operator: str, right: Value) -> Answer:
    """Evaluate a comparison in a GitLab CI condition, as YES, NO or MAYBE.

    The operator is `==`, `!=`, `=~` (matches a regular expression) or `!~` (does not match). An
    operand is None if its variable is unset, and Unknown if keyctl cannot see the variable.
    """
    if isinstance(left, Unknown) or isinstance(right, Unknown):
        return Answer.MAYBE

    if operator in ("==", "!="):
        answer = Answer.of(left == right)
    elif right is None:
        answer = Answer.NO  # Nothing matches a pattern that is not set.
    else:
        answer = matches_pattern(left or "", pattern=right)

    is_negated = operator.startswith("!")
    return answer.opposite if is_negated else answer
