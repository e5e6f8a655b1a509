"""Lists every way in which a user's pipeline file differs from a newly generated one.

The files are compared as parsed YAML, so comments, quoting and the order of a mapping's keys do not
count. The messages show only generated values, because a user's value may hold a token.
"""

import json
from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import Any

_Path = tuple[str, ...]  # The mapping keys and list positions that lead to a value.
_NumberedItems = dict[int, Any]  # Some items of a list, by their positions, which start at 1.


def describe_differences(user_value: Any, generated_value: Any, path: _Path = ()) -> Iterator[str]:
    """Yield a sentence for each setting that a generated file adds, changes or leaves out.

    The values are two parsed YAML files, or the parts of them at `path`.
    """
    # A key with no value, such as `pull_request:`, means the same as a key with an empty mapping.
    user_value = {} if user_value == "" else user_value
    generated_value = {} if generated_value == "" else generated_value

    if isinstance(user_value, dict) and isinstance(generated_value, dict):
        yield from _compare_mappings(user_value, generated_value, path)
    elif isinstance(user_value, list) and isinstance(generated_value, list):
        yield from _compare_lists(user_value, generated_value, path)
    elif user_value != generated_value:
        for setting in _list_settings(generated_value, path):
            yield f"A newly generated file would instead have {setting}"


def _compare_mappings(
    user_mapping: dict[str, Any], generated_mapping: dict[str, Any], path: _Path
) -> Iterator[str]:
    """Describe how a generated YAML mapping differs from the user's, key by key."""
    for key in user_mapping:
        if key not in generated_mapping:
            yield _describe_removal((*path, key))
    for key, generated_value in generated_mapping.items():
        if key in user_mapping:
            yield from describe_differences(user_mapping[key], generated_value, (*path, key))
        else:
            yield from _describe_addition(generated_value, (*path, key))


def _compare_lists(user_list: list[Any], generated_list: list[Any], path: _Path) -> Iterator[str]:
    """Describe how a generated YAML list differs from the user's, in its items or their order."""
    # SequenceMatcher cannot compare mappings, so it gets each item as text.
    user_texts = [json.dumps(item, sort_keys=True) for item in user_list]
    generated_texts = [json.dumps(item, sort_keys=True) for item in generated_list]
    stretches = SequenceMatcher(a=user_texts, b=generated_texts).get_opcodes()

    for kind, user_start, user_end, generated_start, generated_end in stretches:
        if kind == "equal":
            continue
        user_items = dict(enumerate(user_list[user_start:user_end], start=user_start + 1))
        generated_items = dict(
            enumerate(generated_list[generated_start:generated_end], start=generated_start + 1)
        )
        yield from _compare_unequal_items(user_items, generated_items, path)


def _compare_unequal_items(
    user_items: _NumberedItems, generated_items: _NumberedItems, path: _Path
) -> Iterator[str]:
    """Describe a stretch of a YAML list in which the generated items differ from the user's.

    Each generated item is compared with the user's most similar item, so that a step with one new
    input is not reported as a whole new step.
    """
    unpaired_items = dict(user_items)
    for generated_position, generated_item in generated_items.items():
        user_position = _position_of_most_similar(generated_item, unpaired_items)
        if user_position is None:
            yield from _describe_addition(generated_item, (*path, f"new item {generated_position}"))
            continue

        # Pairs must keep the list's order. So the user's unpaired items before this match can no
        # longer get a partner, and count as removed.
        skipped_positions = [position for position in unpaired_items if position < user_position]
        for skipped_position in skipped_positions:
            del unpaired_items[skipped_position]
            yield _describe_removal((*path, f"item {skipped_position}"))
        user_item = unpaired_items.pop(user_position)
        yield from describe_differences(user_item, generated_item, (*path, f"item {user_position}"))

    for position in unpaired_items:
        yield _describe_removal((*path, f"item {position}"))


def _position_of_most_similar(item: Any, candidates: _NumberedItems) -> int | None:
    """Find the candidate that is most like an item of a YAML list, and return its position.

    The winner has the most settings with the same value as in the item. Return None if no candidate
    has even a setting's name in common with the item.
    """
    item_values = dict(_leaf_values(item, path=()))
    equal_value_counts = {}
    for position, candidate in candidates.items():
        candidate_values = dict(_leaf_values(candidate, path=()))
        shared_setting_names = item_values.keys() & candidate_values.keys()
        if shared_setting_names:
            equal_value_counts[position] = len(item_values.items() & candidate_values.items())
    return max(equal_value_counts, key=lambda position: equal_value_counts[position], default=None)


def _describe_addition(value: Any, path: _Path) -> Iterator[str]:
    for setting in _list_settings(value, path):
        yield f"A newly generated file would also have {setting}"


def _describe_removal(path: _Path) -> str:
    return f"A newly generated file would not have {' > '.join(path)}"


def _list_settings(value: Any, path: _Path) -> Iterator[str]:
    """Yield a line such as `jobs > plan > runs-on: linux` for each innermost value in some YAML."""
    for value_path, text in _leaf_values(value, path):
        setting = " > ".join(value_path)
        if text:
            setting += f": {text}"
        yield setting


def _leaf_values(value: Any, path: _Path) -> Iterator[tuple[_Path, str]]:
    """Flatten parsed YAML into pairs of a path and a text, one for each innermost value.

    For example, `{"on": ["push"]}` yields the path ("on", "item 1") with the text "push".
    """
    if value and isinstance(value, dict):
        for key, part in value.items():
            yield from _leaf_values(part, (*path, key))
    elif value and isinstance(value, list):
        for position, item in enumerate(value, start=1):
            yield from _leaf_values(item, (*path, f"item {position}"))
    else:
        yield path, str(value).strip()  # An empty mapping gives "{}", and an empty list "[]".
