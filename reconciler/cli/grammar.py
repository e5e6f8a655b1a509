"""Answers questions about keyctl's options, and about how click reads a word as options."""

from collections.abc import Iterator

import click

from reconciler.cli.options import ALL_COMMON_OPTIONS

HELP_OPTIONS = ("-h", "--help")


def is_short_options(word: str, options: dict[str, click.Option]) -> bool:
    """Return whether click reads a word as short options, such as `-v`, `-vf` or `-fprod.yaml`."""
    for letter in word[1:]:
        option = options.get(f"-{letter}")
        if option is None:
            return False
        if not option.is_flag:
            return True  # The rest of the word is this option's value.
    return word != "-"  # A lone dash is an argument, which stands for stdin.


def needs_next_word(word: str, options: dict[str, click.Option]) -> bool:
    """Return whether the option `word` takes the next word of the command line as its value.

    That is true of `--file`, `-f` and `-vf`, but not of `--file=a.yaml`, `-fa.yaml` or a flag.
    """
    if word.startswith("--"):
        return word in options and not options[word].is_flag
    if not is_short_options(word, options):
        return False

    letters = _short_option_letters(word, options)
    last_option = options[f"-{letters[-1]}"]
    has_attached_value = word != f"-{letters}"  # For example, `-fprod.yaml` has one.
    return not last_option.is_flag and not has_attached_value


def _short_option_letters(word: str, options: dict[str, click.Option]) -> str:
    """Return the option letters in a group of short options: "vf" for `-vfprod.yaml`.

    The first option that takes a value ends the group, because the rest of the word is that value.
    """
    for length, letter in enumerate(word[1:], start=1):
        if not options[f"-{letter}"].is_flag:
            return word[1 : length + 1]
    return word[1:]


def asks_for_help(word: str, options: dict[str, click.Option]) -> bool:
    """Return whether a word is `--help`, or has `-h` among its short options."""
    if is_short_options(word, options):
        return "h" in _short_option_letters(word, options)
    return word == "--help"


def accepts(spelling: str, options: dict[str, click.Option]) -> bool:
    """Return whether an option, written like `--destroy` or `--format=json`, is among `options`.

    If the option allows only certain values, any value after the `=` must be one of them.
    """
    name, _, value = spelling.partition("=")
    if name not in options:
        return False

    value_type = options[name].type
    if value and isinstance(value_type, click.Choice):
        return value in value_type.choices
    return True


def options_by_spelling(command: click.Command) -> dict[str, click.Option]:
    """Map each spelling of a command's options, such as `-f` and `--file`, to its option."""
    options = [param for param in command.params if isinstance(param, click.Option)]
    options.append(click.Option(HELP_OPTIONS, is_flag=True))
    return {spelling: option for option in options for spelling in option.opts}


def common_options(root: click.Group) -> dict[str, click.Option]:
    """Map each spelling of the options that every command accepts to its option."""
    _, any_command = next(_all_commands(root))
    return {
        spelling: option
        for spelling, option in options_by_spelling(any_command).items()
        if option.opts[-1] in ALL_COMMON_OPTIONS
    }


def commands_with_option(root: click.Group, spelling: str) -> list[str]:
    """Return the names of the commands that take an option."""
    return [
        name
        for name, command in _all_commands(root)
        if accepts(spelling, options_by_spelling(command))
    ]


def _all_commands(group: click.Group) -> Iterator[tuple[str, click.Command]]:
    """Yield each command with its full name, such as "state list"."""
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            for inner_name, inner_command in _all_commands(command):
                yield f"{name} {inner_name}", inner_command
        else:
            yield name, command
