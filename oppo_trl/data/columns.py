"""Which column holds the prompt and which the answer, and how an answer is read from its cell."""

import ast
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from ..errors import InputError
from .boxes import find_boxes
from .notices import excerpt

Row = dict[str, Any]

# In order of preference. `solution` is last because beside an `answer` it is prose.
PROMPT_COLUMNS = ("prompt", "problem", "question", "messages", "query", "input")
ANSWER_COLUMNS = (
    "answer",
    "reward_model.ground_truth",
    "ground_truth",
    "final_answer",
    "expected_answer",
    "gold_answer",
    "correct_answer",
    "answer_key",
    "gold",
    "target",
    "solution",
)
ABSENT: Any = object()

_GSM8K_ENDING = re.compile(r"(?:^|\s)####[ \t]*([^\n#]*)\Z")
_PROSE = re.compile(r"(?<![\\\w])[^\W\d]{2,}[,:]?\s+[^\W\d]{2,}")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A column name without its case and spacing: `Final Answer` and `final_answer` are one name."""
    return re.sub(r"[\s_-]+", "", name).casefold()


KNOWN_COLUMNS = frozenset(map(fold, PROMPT_COLUMNS + ANSWER_COLUMNS))


def find_answer_column(row: Mapping[str, Any]) -> str | None:
    """The column of `row` that holds the gold answer, or None. A nested one has a dotted name."""
    return find_column(row, ANSWER_COLUMNS)


def read_answer(row: Mapping[str, Any], column: str) -> str | None:
    """The gold answer in `column`, which may be a dotted name, or None when the row has none."""
    return answer_text(cell(row, column))


def find_column(row: Mapping[str, Any], names: Iterable[str]) -> str | None:
    """The first of `names` that `row` has, as the row spells it. An empty cell counts: other rows may fill it."""
    for name in names:
        if _lookup(row, name) is not ABSENT:
            return _key(row, name) or name
    return None


def cell(row: Mapping[str, Any], column: str) -> Any:
    """The value under a plain or dotted name, in any letter case, or None."""
    value = _lookup(row, column)
    return None if value is ABSENT else value


def _lookup(row: Any, name: str) -> Any:
    if not isinstance(row, Mapping):
        return ABSENT
    if (key := _key(row, name)) is not None:
        return row[key]
    outer, dot, inner = name.partition(".")
    return _lookup(structured(_lookup(row, outer)), inner) if dot else ABSENT


def _key(row: Mapping[str, Any], name: str) -> str | None:
    if name in row:
        return name
    keys = [key for key in row if fold(str(key)) == fold(name)]
    if len(keys) > 1:
        raise InputError(f"The columns {keys[0]!r} and {keys[1]!r} could both be {name!r}. Rename one.")
    return keys[0] if keys else None


def structured(value: Any) -> Any:
    """The list or mapping that a table's cell spells in JSON or Python. Any other value is returned as it is."""
    if not isinstance(value, str) or not value.startswith(("[", "{")):
        return value
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings(action="ignore"):  # LaTeX is full of unknown escapes.
                return parse(value)
        except (ValueError, SyntaxError, TypeError, RecursionError):
            continue
    return value


def answer_text(value: Any) -> str | None:
    """An answer as it was typed. Of a worked solution, only what follows `####` or stands in its last box."""
    if isinstance(value, str):
        return _final_part(value.strip()) or None
    if hasattr(value, "tolist"):  # numpy and torch
        return answer_text(value.tolist())
    if value is None or value != value:  # NaN is how pandas writes an empty cell.
        return None
    if isinstance(value, list | tuple) and len(value) <= 1:
        return answer_text(value[0]) if value else None
    if isinstance(value, list | tuple | Mapping):
        raise InputError(
            f"The answer {excerpt(value)} has several parts, which could be alternatives or one answer. "
            "Write it as one string, or name the part with a dotted answer_column such as 'answer.value'."
        )
    return json.dumps(value) if isinstance(value, bool) else str(value)


def _final_part(text: str) -> str:
    if "####" in text and (ending := _GSM8K_ENDING.search(text)):
        return ending[1]
    if "\\" in text and (boxes := find_boxes(text)) and _PROSE.search(text, 0, boxes[0].start):
        return boxes[-1].content or text
    return text
