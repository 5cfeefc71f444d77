"""The groups that need help, and the worked solutions that can give it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..data.columns import cell
from ..prompts import message_text
from .batch import Rollout, in_groups
from .rows import Row

_BARE = re.compile(
    r"\$*\\boxed\{.*\}\$*\.?|\$[^$]*\$\.?|<answer>.*</answer>|(?:(?:the )?answer(?: is|:) )?[-+\w\\{}()\[\].,/^%]+",
    re.IGNORECASE | re.ASCII,
)


def unsolved(rollouts: list[Rollout], rows: list[Row], group_size: int, rank: int) -> Iterator[tuple[int, Row]]:
    """The number and problem of each group that has a failure and no success, and begins in this rank's `rows`."""
    for number, group in enumerate(in_groups(rollouts, group_size)):
        outcomes, (home, place) = {rollout.success for rollout in group}, divmod(number * group_size, len(rows))
        if home == rank and 0.0 in outcomes and 1.0 not in outcomes:
            yield number, rows[place]


def read_solution(row: Mapping[str, Any], column: str) -> str:
    """The row's worked solution, which is empty if it has none."""
    solution = cell(row, column)
    if isinstance(solution, list):  # several solutions, or a chat that ends in one
        turns = [message_text(x) for x in solution if isinstance(x, dict) and x.get("role") == "assistant"]
        texts = [*solution, *reversed(turns)]
        solution = next((text for text in texts if isinstance(text, str) and text.strip()), None)
    if not isinstance(solution, str):
        return ""
    return re.sub(r"<<[^<>\n]*=[^<>\n]*>>", "", solution).strip()  # GSM8K's notes for a calculator


def is_bare_answer(text: str) -> bool:
    """Whether a solution shows no work, as when a column of that name is there for TRL's accuracy reward."""
    return "\n" not in text and bool(_BARE.fullmatch(text))
