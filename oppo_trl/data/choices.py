"""Multiple choice: every layout becomes lettered options, and the answer becomes a letter."""

import random
import re
from collections.abc import Mapping
from itertools import takewhile
from string import ascii_uppercase as LETTERS
from typing import Any

from ..errors import InputError
from .columns import Row, cell, find_column, structured
from .notices import excerpt


def choice_columns(row: Row) -> list[str]:
    """The columns that hold options: one with all of them, GPQA's wrong answers, or `A`, `B`, ... in a table."""
    if column := find_column(row, ("choices", "options")):
        return [column]
    if wrong := _run_of_columns(row, [f"Incorrect Answer {number}" for number in range(1, len(LETTERS))]):
        return wrong
    for prefix in ("", "option ", "choice "):
        # Lower-case `a` and `b` are more often the operands of a generated problem.
        columns = _run_of_columns(row, [prefix + letter for letter in LETTERS])
        if len(columns) >= 2 and (prefix or len(columns) >= 4 or columns[0] == "A"):
            return columns
    return []


def _run_of_columns(row: Row, names: list[str]) -> list[str]:
    return [str(column) for column in takewhile(bool, (find_column(row, [name]) for name in names))]


def pose_choices(row: Row, columns: list[str], question: str, answer: str, seed: int) -> tuple[str, str] | None:
    """The question with its options, and the letter of the right one. None for a row with no options."""
    cells = [cell(row, column) for column in columns]
    if columns[0].lower().startswith("incorrect"):
        options = [answer, *(_text(value) for value in cells if _text(value))]
        order = list(range(len(options)))
        # Seeded by the question, so that a row keeps its order in any subset of the file.
        random.Random(f"{seed} {question.strip()}").shuffle(order)
        return _lettered(question, [options[i] for i in order]), LETTERS[order.index(0)]
    labels, options = _labels_and_options(structured(cells[0]) if len(cells) == 1 else cells)
    if not options:
        return None
    return _lettered(question, options), LETTERS[_right_option(answer, labels, options)]


def _labels_and_options(choices: Any) -> tuple[list[str], list[str]]:
    """The labels, if the data gives any, and the text of each option."""
    if not choices or choices != choices:
        return [], []
    if isinstance(choices, Mapping) and "text" in choices:  # ARC
        labels, texts = choices.get("label") or [], choices["text"] or []
    elif isinstance(choices, Mapping):
        labels = [label for label, text in choices.items() if text is not None]
        texts = [choices[label] for label in labels]
    elif not isinstance(choices, list):
        raise InputError(f'The options {excerpt(choices)} are not a list. Write them as ["first", "second"].')
    elif all(isinstance(choice, Mapping) and "text" in choice for choice in choices):
        labels, texts = [choice["label"] for choice in choices if "label" in choice], [c["text"] for c in choices]
    else:
        labels, texts = [], choices
    options = [_text(text) for text in texts]
    if len(options) > len(LETTERS) or (labels and len(labels) != len(options)):
        raise InputError(f"There are {len(options)} options and {len(labels)} labels. Give at most 26, one label each.")
    while options and not options[-1]:
        options.pop()
    marks = [re.match(rf"\(?{letter}[.):]\s*", option) for letter, option in zip(LETTERS, options, strict=False)]
    if all(marks):
        options = [mark.string[mark.end() :] for mark in marks if mark]
    return [_text(label).upper() for label in labels[: len(options)]], options


def _right_option(answer: str, labels: list[str], options: list[str]) -> int:
    key = answer.strip("().").upper()
    for names in (labels, list(LETTERS[: len(options)])):
        if key in names:
            return names.index(key)
    if options.count(answer) == 1:
        return options.index(answer)
    raise InputError(
        f"The answer {excerpt(answer)} is not the label or the text of exactly one of the {len(options)} options. "
        "Give the option's letter."
    )


def _text(value: Any) -> str:
    return "" if value is None or value != value else str(value).strip()


def _lettered(question: str, options: list[str]) -> str:
    lines = (f"{letter}. {option}" for letter, option in zip(LETTERS, options, strict=False))
    return question.rstrip() + "\n\n" + "\n".join(lines)
