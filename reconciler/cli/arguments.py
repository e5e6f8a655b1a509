"""Respells a command line for click, so that the habits of Terraform's users work.

A long option may have one dash, and a common option may come before the command. Whatever click
accepts as it stands keeps its meaning: short options, values that begin with a dash, and everything
after `--`.
"""

import re
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from reconciler.cli import grammar, terraform
from reconciler.core.errors import KeyctlError

# The name is short and in lower case, so a message that repeats it cannot show a secret.
_LONG_OPTION = re.compile(r"--?(?P<name>[a-z][a-z-]{1,24})(=(?P<value>.*))?", re.DOTALL)


class CommandLine(NamedTuple):
    """The words to give to click, and notes on words that click may read in a surprising way."""

    words: list[str]
    notes_on_failure: list[str]  # To print only if the command fails.
    wants_no_colour: bool


class _LongOption(NamedTuple):
    """A word such as `-target=etl` or `--json`, taken apart."""

    name: str  # Without dashes.
    value: str | None

    @property
    def without_dashes(self) -> str:
        if self.value is None:
            return self.name
        return f"{self.name}={self.value}"


def respell(root: click.Group, arguments: Sequence[str]) -> CommandLine:
    """Return a command line in keyctl's own spelling, or raise an error that names keyctl's way."""
    reader = _Reader(root, arguments)
    words = reader.read()
    return CommandLine(words, reader.notes_on_failure, reader.wants_no_colour)


class _Reader:
    """Reads one command line from left to right, as click will."""

    def __init__(self, root: click.Group, arguments: Sequence[str]) -> None:
        self._root = root
        self._unread = deque(arguments)
        self._command: click.Command = root
        self._path: list[str] = []  # The words that name the command, such as "state" and "list".
        self._options_before_command: list[str] = []
        self._wants_help = False
        self._has_unknown_option = False
        self.notes_on_failure: list[str] = []
        self.wants_no_colour = False

    @property
    def _command_name(self) -> str:
        return " ".join(["keyctl", *self._path])

    def read(self) -> list[str]:
        """Read the command's name and then its arguments, and return the respelled words."""
        if list(self._unread) == ["-v"]:
            return ["--version"]  # With a command, `-v` is `--verbose`.

        while isinstance(self._command, click.Group) and self._unread:
            word = self._unread.popleft()
            words_for_click = self._read_before_command(word, self._command)
            if words_for_click:
                return [*self._path, *words_for_click, *self._unread]

        if self._wants_help:
            return [*self._path, "--help"]
        if isinstance(self._command, click.Group):
            return self._path  # The user named no command, so click lists the commands.

        self._unread.extendleft(reversed(self._options_before_command))
        return [*self._path, *self._read_after_command()]

    def _read_before_command(self, word: str, group: click.Group) -> list[str]:
        """Read one word while looking for the command's name, such as `state list`.

        Return an empty list to keep looking. Otherwise return the words that click should get in
        place of this one, such as `--help` for `-help`.
        """
        if word in group.commands:
            self._command = group.commands[word]
            self._path.append(word)
            return []
        if word == "help":
            self._wants_help = True
            return []
        if word in ("-help", "-version"):
            return [f"-{word}"]  # Terraform writes one dash, and click needs two.
        if word == "version":
            self._unread.clear()  # Ignore whatever follows `version`.
            return ["--version"]
        if word == "--":
            return self._read_double_dash_before_command()
        if word.startswith("-"):
            return self._read_option_before_command(word)

        name = " ".join([*self._path, word])
        if name in terraform.ADVICE_BY_COMMAND:
            raise KeyctlError(f"there is no `keyctl {name}`. {terraform.ADVICE_BY_COMMAND[name]}")
        return [word]  # click reports the unknown command, and suggests a similar one.

    def _read_double_dash_before_command(self) -> list[str]:
        """Leave the rest of the line to click, unless that would lose an option or a `help`."""
        if self._options_before_command or self._wants_help:
            raise KeyctlError("the command must come before `--`.")
        return ["--"]

    def _read_option_before_command(self, word: str) -> list[str]:
        """Read an option that the user wrote before the command, as in `keyctl -f a.yaml plan`.

        click accepts an option such as `-f` only after the command, so save it for later and return
        an empty list. Return `[word]` if click should handle the word where it stands.
        """
        common_options = grammar.common_options(self._root)
        if grammar.is_short_options(word, common_options):
            self._options_before_command += self._with_value(word, common_options)
            return []

        option = _parse_long_option(word)
        if option is None or option.name == "help":
            return [word]
        if option.without_dashes in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True
            return []
        if f"--{option.name}" not in common_options:
            self._refuse_option_before_command(option)  # Raises only if it has advice to give.
            return [word]

        with_two_dashes = f"--{option.without_dashes}"
        self._options_before_command += self._with_value(with_two_dashes, common_options)
        return []

    def _refuse_option_before_command(self, option: _LongOption) -> None:
        """Raise if keyctl has advice for an option that it does not take before the command."""
        if grammar.commands_with_option(self._root, f"--{option.name}"):
            raise KeyctlError(f"`--{option.name}` must come after the command.")
        if option.name in terraform.ADVICE_BY_OPTION:
            advice = terraform.ADVICE_BY_OPTION[option.name]
            raise KeyctlError(f"keyctl has no option `-{option.name}`. {advice}")

    def _read_after_command(self) -> list[str]:
        """Return the words after the command's name, with options rewritten as click expects them.

        For example, `-target=etl` becomes `--target=etl`. Raise if there are more positional
        arguments than the command takes.
        """
        options = grammar.options_by_spelling(self._command)
        words = []
        argument_count = 0

        while self._unread:
            word = self._unread.popleft()
            if word == "--":  # Every word after `--` is a positional argument.
                argument_count += len(self._unread)
                words += [word, *self._unread]
                break
            if word == "-" or not word.startswith("-"):
                argument_count += 1
                words.append(word)
                continue

            for spelling in self._respell_option(word, options):
                self._wants_help |= grammar.asks_for_help(spelling, options)
                words += self._with_value(spelling, options)

        # The count is unreliable after an unknown option, whose value may have been counted too.
        if not self._wants_help and not self._has_unknown_option:
            self._refuse_extra_arguments(argument_count)
        return words

    def _respell_option(self, word: str, options: dict[str, click.Option]) -> list[str]:
        """Rewrite an option as click expects it: Terraform's `-target=etl` becomes `--target=etl`.

        `options` are those that the command takes. The result is empty if the option can be
        dropped.
        """
        option = _parse_long_option(word)
        if grammar.is_short_options(word, options):
            self._note_if_mistaken_for_file(word, option)
            return [word]
        if option is None:
            self._has_unknown_option = True
            return [word]

        keyctl_option = options.get(f"--{option.name}")
        if keyctl_option is None:
            return self._translate_option(option, options)
        if keyctl_option.is_flag:
            return [_respell_flag(option)]

        # Terraform's `-backend=false`, for example, does not mean the same as keyctl's `--backend`.
        # A single dash shows that the user means Terraform's option.
        advice = terraform.ADVICE_BY_MISLEADING_OPTION.get(option.without_dashes)
        if advice and not word.startswith("--"):
            raise KeyctlError(f"`{self._command_name}` has no option `{word}`. {advice}")
        return [f"--{option.without_dashes}"]

    def _translate_option(self, option: _LongOption, options: dict[str, click.Option]) -> list[str]:
        """Translate a Terraform option that the command lacks into keyctl's, or raise with advice.

        An option that asks for what keyctl does anyway is dropped. An option that keyctl knows
        nothing about is passed on to click.
        """
        if option.without_dashes in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True
            return []
        if option.without_dashes in terraform.REDUNDANT_OPTIONS:
            return []

        translation = terraform.TRANSLATED_OPTIONS.get(option.without_dashes)
        if translation and grammar.accepts(translation, options):
            return [translation]

        advice = self._advice_for_option(option.name)
        if advice:
            raise KeyctlError(f"`{self._command_name}` has no option `-{option.name}`. {advice}")

        self._has_unknown_option = True
        return [f"--{option.without_dashes}"]  # click reports it, and suggests a similar option.

    def _advice_for_option(self, name: str) -> str | None:
        """Say what to do in place of an option that the command lacks, if keyctl knows."""
        if name in terraform.ADVICE_BY_OPTION:
            return terraform.ADVICE_BY_OPTION[name]

        spelling = terraform.TRANSLATED_OPTIONS.get(name, f"--{name}")
        commands = grammar.commands_with_option(self._root, spelling)
        if not commands:
            return None
        return f"These commands take `{spelling}`: {', '.join(commands)}."

    def _note_if_mistaken_for_file(self, word: str, option: _LongOption | None) -> None:
        """Save a hint for a user who typed a word like `-format`, which click reads as `-f ormat`.

        The hint is shown only if the command fails, because the user may really mean `-f` and a
        file name, as in `-fprod.yaml`.
        """
        if option is None or not word.startswith("-f") or Path(word.removeprefix("-f")).exists():
            return

        mistake = f"keyctl read `-{option.name}` as `-f` and a file name."
        if grammar.commands_with_option(self._root, f"--{option.name}"):
            self.notes_on_failure.append(f"{mistake} Write `--{option.name}`, with two dashes.")
        elif option.name in terraform.OPTIONS_THAT_BEGIN_WITH_F:
            self.notes_on_failure.append(f"{mistake} keyctl has no such option, so leave it out.")

    def _with_value(self, word: str, options: dict[str, click.Option]) -> list[str]:
        """Return an option's word, together with the next word if that is the option's value."""
        if not grammar.needs_next_word(word, options):
            return [word]
        if not self._unread:
            raise KeyctlError(f"`{word}` needs a value.")
        return [word, self._unread.popleft()]

    def _refuse_extra_arguments(self, argument_count: int) -> None:
        """Raise if the user gave the command too many arguments.

        click's own error would print the extra arguments, and one of them may be a secret.
        """
        arguments = [param for param in self._command.params if isinstance(param, click.Argument)]
        takes_any_number = any(argument.nargs < 0 for argument in arguments)
        checks_for_itself = self._command.context_settings.get("allow_extra_args")
        if takes_any_number or checks_for_itself or argument_count <= len(arguments):
            return

        names = " ".join(argument.human_readable_name for argument in arguments)
        limit = f"no argument besides {names}" if arguments else "no arguments"
        advice = terraform.ADVICE_BY_COMMAND_WITH_EXTRA_ARGUMENTS.get(
            " ".join(self._path), f"To see its options, run `{self._command_name} --help`."
        )
        raise KeyctlError(f"`{self._command_name}` takes {limit}. {advice}")


def _parse_long_option(word: str) -> _LongOption | None:
    """Split a word such as `-target=etl` or `--json` into a name and a value, or return None."""
    match = _LONG_OPTION.fullmatch(word)
    if match is None:
        return None
    return _LongOption(name=match["name"], value=match["value"])


def _respell_flag(flag: _LongOption) -> str:
    """Spell an option that takes no value. Terraform also allows `=true` and `=false` after it."""
    if flag.value not in (None, "true"):
        raise KeyctlError(f"`--{flag.name}` takes no value. To turn it off, leave it out.")
    return f"--{flag.name}"
