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
_TERRAFORM_HELP_AND_VERSION = ("-help", "-version")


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
    def name_and_value(self) -> str:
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
        """Prepare to rewrite the command line `arguments` in the form that click accepts.

        Users may type `-target=etl`, as in Terraform, where click needs `--target=etl`. `root` is
        the top-level `keyctl` command.
        """
        self._root = root
        self._remaining_words = deque(arguments)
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

    @property
    def _needs_subcommand(self) -> bool:
        """Whether the name so far is only a group of commands, like `keyctl` or `keyctl state`."""
        return isinstance(self._command, click.Group)

    def read(self) -> list[str]:
        """Read the whole command line, and return it rewritten in the form that click accepts.

        For example, `-f a.yaml plan -target=etl` becomes `plan -f a.yaml --target=etl`.
        """
        if list(self._remaining_words) == ["-v"]:
            return ["--version"]  # A lone `-v` asks for the version. Elsewhere it is `--verbose`.

        # This fills in `_command_words`, `_wants_help` and `_options_before_command`.
        self._advance_past_command_name()
        if self._needs_subcommand and self._remaining_words:
            # The user typed another word where a command belongs, as in `keyctl --version`.
            next_word = self._translate_word_in_place_of_command(self._remaining_words.popleft())
            return [*self._command_words, next_word, *self._remaining_words]

        if self._wants_help:
            return [*self._command_words, "--help"]
        if self._needs_subcommand:
            return self._command_words  # click then lists the commands to choose from.

        # click accepts options only after the command, so move any earlier options there.
        self._remaining_words.extendleft(reversed(self._options_before_command))
        return [*self._command_words, *self._read_after_command()]

    def _advance_past_command_name(self) -> None:
        """Read the command's name, such as `state list`, and any options that come before it.

        Stop early at a word that does not belong there, and leave that word unread.
        """
        # A group, such as `keyctl` or `keyctl state`, needs the name of a subcommand after it.
        while isinstance(self._command, click.Group) and self._remaining_words:
            word = self._remaining_words.popleft()
            if word in self._command.commands:
                self._command = self._command.commands[word]
                self._command_words.append(word)
            elif word == "help":
                self._wants_help = True
            elif self._is_option_of_every_command(word):
                self._set_option_aside(word)
            else:
                self._remaining_words.appendleft(word)
                return

    def _translate_word_in_place_of_command(self, word: str) -> str:
        """Return what to give to click for a word that the user typed in place of a command.

        Terraform's ways to ask for help or the version are translated. Any other word is returned
        as it is, unless keyctl can raise a more helpful error than click would.
        """
        if word in _TERRAFORM_HELP_AND_VERSION:
            return f"-{word}"  # Terraform writes `-help`, and click needs `--help`.
        if word == "version":
            self._remaining_words.clear()  # Ignore whatever follows `version`.
            return "--version"

        if word == "--":
            if self._options_before_command or self._wants_help:
                # In `keyctl -f a.yaml -- plan`, the words before `--` would never reach click.
                raise KeyctlError("the command must come before `--`.")
        elif word.startswith("-"):
            self._refuse_misplaced_or_terraform_option(word)
        else:
            self._refuse_terraform_command(word)
        return word

    def _refuse_terraform_command(self, word: str) -> None:
        """Raise an error with advice if `word` names a Terraform command that keyctl lacks."""
        name = " ".join([*self._command_words, word])
        if name in terraform.ADVICE_BY_COMMAND:
            raise KeyctlError(f"there is no `keyctl {name}`. {terraform.ADVICE_BY_COMMAND[name]}")

    def _is_option_of_every_command(self, word: str) -> bool:
        """Return whether `word` is an option that all commands take, such as `-f` or `-no-color`.

        The caller moves such an option behind the command's name. A request for help or for the
        version needs no command, so it gives False.
        """
        if not word.startswith("-") or word == "--" or word in _TERRAFORM_HELP_AND_VERSION:
            return False

        common_options = grammar.common_options(self._root)
        is_common_short_option = grammar.is_short_options(word, common_options)
        if is_common_short_option:
            return True

        option = _parse_long_option(word)
        if option is None or option.name == "help":
            return False
        turns_colour_off = option.name_and_value in terraform.NO_COLOUR_OPTIONS
        return turns_colour_off or f"--{option.name}" in common_options

    def _set_option_aside(self, word: str) -> None:
        """Keep an option that was typed before the command, so that it can go after the command.

        For example, click needs `keyctl -f a.yaml plan` as `keyctl plan -f a.yaml`.
        """
        common_options = grammar.common_options(self._root)
        long_option = _parse_long_option(word)  # None if the word can only be a short option.

        # `-fprod` could be a long option with one dash. Like click, prefer to read it as `-f prod`.
        if long_option is None or grammar.is_short_options(word, common_options):
            self._options_before_command += self._take_option_and_value(word, common_options)
        elif long_option.name_and_value in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True  # keyctl handles this option without click.
        else:
            respelled = f"--{long_option.name_and_value}"
            self._options_before_command += self._take_option_and_value(respelled, common_options)

    def _refuse_misplaced_or_terraform_option(self, word: str) -> None:
        """Raise if an option belongs after the command's name, or exists only in Terraform."""
        option = _parse_long_option(word)
        if option is None or option.name == "help":
            return  # click handles the word.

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

        while self._remaining_words:
            word = self._remaining_words.popleft()
            if word == "--":  # Every word after `--` is a positional argument.
                argument_count += len(self._remaining_words)
                words += [word, *self._remaining_words]
                break
            if word == "-" or not word.startswith("-"):
                argument_count += 1
                words.append(word)
                continue

            option_word = self._respell_option(word, options)
            if option_word is not None:  # None means that click does not need the option.
                self._wants_help |= grammar.asks_for_help(option_word, options)
                words += self._take_option_and_value(option_word, options)

        # Skip this check if the user only wants help. Also skip it after an unknown option, because
        # that option's value may have been counted as a positional argument.
        if not self._wants_help and not self._has_unknown_option:
            self._refuse_extra_arguments(argument_count)
        return words

    def _respell_option(self, word: str, options: dict[str, click.Option]) -> str | None:
        """Rewrite an option as click expects it: Terraform's `-target=etl` becomes `--target=etl`.

        `options` are all the options that the command takes. Return None if click does not need the
        option, as with `-input=false`.
        """
        if grammar.is_short_options(word, options):
            # `-f` is short for `--file`, so click takes `-format` to mean a file named "ormat".
            self._note_if_mistaken_for_file(word)
            return word
        long_option = _parse_long_option(word)
        if long_option is None:  # The word is neither a short option nor a long one.
            self._has_unknown_option = True
            return word

        declared_option = options.get(f"--{long_option.name}")
        if declared_option is None:  # The command has no option of this name.
            return self._translate_terraform_option(long_option, options)
        if declared_option.is_flag:
            return _respell_flag(long_option)
        self._refuse_misleading_option(word, long_option)
        return f"--{long_option.name_and_value}"

    def _refuse_misleading_option(self, word: str, option: _LongOption) -> None:
        """Raise if the user typed a Terraform option whose name means something else in keyctl.

        For example, Terraform's `-backend=false` is not keyctl's `--backend`. `word` is the option
        as it was typed.
        """
        advice = terraform.ADVICE_BY_MISLEADING_OPTION.get(option.name_and_value)
        has_terraform_spelling = not word.startswith("--")  # Terraform writes a single dash.
        if advice and has_terraform_spelling:
            raise KeyctlError(f"`{self._command_name}` has no option `{word}`. {advice}")

    def _translate_terraform_option(
        self, option: _LongOption, options: dict[str, click.Option]
    ) -> str | None:
        """Translate an option that the command lacks, which may be a habit from Terraform.

        Return the word to give to click, such as `--format=json` for `-json`, or None to drop the
        option. If there is no equivalent but keyctl has advice, raise an error with that advice.
        """
        if option.name_and_value in terraform.NO_COLOUR_OPTIONS:
            self.wants_no_colour = True
            return None
        if option.name_and_value in terraform.REDUNDANT_OPTIONS:
            return None  # An option such as `-input=false` asks for what keyctl does anyway.

        translation = terraform.TRANSLATED_OPTIONS.get(option.name_and_value)
        if translation and grammar.accepts(translation, options):
            return translation

        advice = self._advice_for_option(option.name)
        if advice:
            raise KeyctlError(f"`{self._command_name}` has no option `-{option.name}`. {advice}")

        self._has_unknown_option = True
        return f"--{option.name_and_value}"  # click reports it, and suggests a similar option.

    def _advice_for_option(self, name: str) -> str | None:
        """Return advice for a user who gave an option that the command lacks, or None.

        Users often type Terraform's options out of habit, such as `-json` for `--format=json`.
        """
        if name in terraform.ADVICE_BY_OPTION:
            return terraform.ADVICE_BY_OPTION[name]

        # Another keyctl command may take the option, or keyctl's equivalent of it.
        spelling = terraform.TRANSLATED_OPTIONS.get(name, f"--{name}")
        commands = grammar.commands_with_option(self._root, spelling)
        if not commands:
            return None
        return f"These commands take `{spelling}`: {', '.join(commands)}."

    def _note_if_mistaken_for_file(self, word: str) -> None:
        """Save a hint for a user who typed a word like `-format`, which click reads as `-f ormat`.

        The hint is shown only if the command fails, because the user may really mean `-f` and a
        file name, as in `-fprod.yaml`.
        """
        long_option = _parse_long_option(word)
        if long_option is None or not word.startswith("-f"):
            return  # The word does not look like a long option that begins with an f.
        if Path(word.removeprefix("-f")).exists():
            return  # The text after `-f` really is a file.

        name = long_option.name
        mistake = f"keyctl read `-{name}` as `-f` and a file name."
        if grammar.commands_with_option(self._root, f"--{name}"):
            self.notes_on_failure.append(f"{mistake} Write `--{name}`, with two dashes.")
        elif name in terraform.OPTIONS_THAT_BEGIN_WITH_F:  # A habit from Terraform, like `-force`.
            self.notes_on_failure.append(f"{mistake} keyctl has no such option, so leave it out.")

    def _take_option_and_value(self, word: str, options: dict[str, click.Option]) -> list[str]:
        """Return the option `word`, followed by its value if the value is a separate word.

        For `--file a.yaml`, this takes `a.yaml` off the unread part of the command line.
        """
        if not grammar.needs_next_word(word, options):
            return [word]
        if not self._remaining_words:
            raise KeyctlError(f"`{word}` needs a value.")
        return [word, self._remaining_words.popleft()]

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
