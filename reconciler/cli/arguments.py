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
        """Prepare to rewrite the command line `arguments` for `root`, the top-level command."""
        self._root = root
        self._unread = deque(arguments)
        self._command: click.Command = root  # Becomes each subcommand as its name is read.
        self._command_words: list[str] = []  # The command's name so far, such as ["state", "list"].
        self._options_before_command: list[str] = []
        self._wants_help = False
        self._has_unknown_option = False
        self.notes_on_failure: list[str] = []  # Hints to print only if the command fails.
        self.wants_no_colour = False

    @property
    def _command_name(self) -> str:
        return " ".join(["keyctl", *self._command_words])

    def read(self) -> list[str]:
        """Read the whole command line, and return it rewritten in the form that click accepts.

        For example, `-f a.yaml plan -target=etl` becomes `plan -f a.yaml --target=etl`.
        """
        if list(self._unread) == ["-v"]:
            return ["--version"]  # A lone `-v` asks for the version. Elsewhere it is `--verbose`.

        # Find the command's name, which may be several words, as in `state list`.
        while isinstance(self._command, click.Group) and self._unread:
            word = self._unread.popleft()
            words_for_click = self._read_before_command(word, self._command)
            if words_for_click:
                # click handles this word itself, as with `--help` or an unknown command.
                return [*self._command_words, *words_for_click, *self._unread]

        if self._wants_help:
            return [*self._command_words, "--help"]
        if isinstance(self._command, click.Group):
            return self._command_words  # The user named no command, so click lists the commands.

        # click accepts options only after the command, so move any earlier options there.
        self._unread.extendleft(reversed(self._options_before_command))
        return [*self._command_words, *self._read_after_command()]

    def _read_before_command(self, word: str, group: click.Group) -> list[str]:
        """Read one word of the command line while the command's name is still incomplete.

        Return an empty list if the caller should go on to the next word. If the word ends the
        search, as `-help` or an unknown command does, return what to pass to click in its place.
        """
        if word in group.commands:
            self._command = group.commands[word]
            self._command_words.append(word)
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

        name = " ".join([*self._command_words, word])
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

        Options that all commands share are saved, to be moved after the command, where click
        expects them. Return an empty list if the option is dealt with, or `[word]` to leave it to
        click.
        """
        common_options = grammar.common_options(self._root)
        if grammar.is_short_options(word, common_options):
            self._options_before_command += self._take_option_and_value(word, common_options)
            return []

        option = _parse_long_option(word)
        if option is None or option.name == "help":
            return [word]
        if option.without_dashes in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True
            return []
        if f"--{option.name}" not in common_options:
            self._raise_advice_for_early_option(option)
            return [word]  # keyctl has no advice, so leave the option to click.

        with_two_dashes = f"--{option.without_dashes}"
        self._options_before_command += self._take_option_and_value(with_two_dashes, common_options)
        return []

    def _raise_advice_for_early_option(self, option: _LongOption) -> None:
        """Raise a helpful error for an option that is not allowed before the command's name.

        Do nothing if neither a keyctl command nor the table of Terraform's options has the option.
        """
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

            # Rewriting gives one word, or no word if the option is dropped.
            for option_word in self._respell_option(word, options):
                self._wants_help |= grammar.asks_for_help(option_word, options)
                words += self._take_option_and_value(option_word, options)

        # Skip this check if the user only wants help. Also skip it after an unknown option, because
        # that option's value may have been counted as a positional argument.
        if not self._wants_help and not self._has_unknown_option:
            self._refuse_extra_arguments(argument_count)
        return words

    def _respell_option(self, word: str, options: dict[str, click.Option]) -> list[str]:
        """Rewrite an option as click expects it: Terraform's `-target=etl` becomes `--target=etl`.

        `options` are all the options that the command takes. Return a list of one word, or an empty
        list if click does not need to see the option.
        """
        typed_option = _parse_long_option(word)
        if grammar.is_short_options(word, options):
            self._note_if_mistaken_for_file(word, typed_option)
            return [word]
        if typed_option is None:  # The word is neither a short option nor shaped like a long one.
            self._has_unknown_option = True
            return [word]

        declared_option = options.get(f"--{typed_option.name}")
        if declared_option is None:
            return self._translate_option(typed_option, options)
        if declared_option.is_flag:
            return [_respell_flag(typed_option)]

        # Terraform's `-backend=false`, for example, does not mean the same as keyctl's `--backend`.
        # A single dash shows that the user means Terraform's option.
        advice = terraform.ADVICE_BY_MISLEADING_OPTION.get(typed_option.without_dashes)
        if advice and not word.startswith("--"):
            raise KeyctlError(f"`{self._command_name}` has no option `{word}`. {advice}")
        return [f"--{typed_option.without_dashes}"]

    def _translate_option(self, option: _LongOption, options: dict[str, click.Option]) -> list[str]:
        """Handle an option that the command lacks, which may be a habit from Terraform.

        Return the words to give to click, such as `--format=json` for `-json`. If there is no
        equivalent but keyctl knows what the user should do instead, raise an error that says so.
        """
        if option.without_dashes in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True
            return []
        if option.without_dashes in terraform.REDUNDANT_OPTIONS:
            return []  # An option such as `-input=false` asks for what keyctl does anyway.

        translation = terraform.TRANSLATED_OPTIONS.get(option.without_dashes)
        if translation and grammar.accepts(translation, options):
            return [translation]

        advice = self._advice_for_option(option.name)
        if advice:
            raise KeyctlError(f"`{self._command_name}` has no option `-{option.name}`. {advice}")

        self._has_unknown_option = True
        return [f"--{option.without_dashes}"]  # click reports it, and suggests a similar option.

    def _advice_for_option(self, name: str) -> str | None:
        """Return advice for a user who gave an option that the command lacks, or None."""
        if name in terraform.ADVICE_BY_OPTION:
            return terraform.ADVICE_BY_OPTION[name]

        # Another command may take the option, perhaps under keyctl's own name for it.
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
            return  # The word is not like `-format`, or the text after `-f` is a real file.

        mistake = f"keyctl read `-{option.name}` as `-f` and a file name."
        if grammar.commands_with_option(self._root, f"--{option.name}"):
            self.notes_on_failure.append(f"{mistake} Write `--{option.name}`, with two dashes.")
        elif option.name in terraform.OPTIONS_THAT_BEGIN_WITH_F:
            self.notes_on_failure.append(f"{mistake} keyctl has no such option, so leave it out.")

    def _take_option_and_value(self, word: str, options: dict[str, click.Option]) -> list[str]:
        """Return the option `word`, followed by its value if the value is a separate word.

        For `--file a.yaml`, this takes `a.yaml` off the unread part of the command line.
        """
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
        command_checks_count_itself = self._command.context_settings.get("allow_extra_args")
        if takes_any_number or command_checks_count_itself or argument_count <= len(arguments):
            return

        names = " ".join(argument.human_readable_name for argument in arguments)
        allowed_arguments = f"no argument besides {names}" if arguments else "no arguments"
        advice = terraform.ADVICE_BY_COMMAND_WITH_EXTRA_ARGUMENTS.get(
            " ".join(self._command_words), f"To see its options, run `{self._command_name} --help`."
        )
        raise KeyctlError(f"`{self._command_name}` takes {allowed_arguments}. {advice}")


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
