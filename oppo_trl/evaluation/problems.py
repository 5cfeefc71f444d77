"""The problems of an evaluation: those of training's loader, or LiveCodeBench's."""

import hashlib
import json
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ..data import load_problems
from ..data.chats import CHOICE_INSTRUCTION, INSTRUCTION, add_instruction, last_user_turn
from ..data.columns import Row
from ..data.sources import placed_rows
from ..errors import InputError
from ..prompts import Message
from .benchmarks import Source
from .livecodebench import code_prompt, is_code_row, read_tests

ID_COLUMNS = ("problem_id", "question_id", "unique_id")


@dataclass(frozen=True)
class Problem:
    id: str  # the same in every copy of a dataset, in any order: comparisons pair on it
    text: str  # the question, without the instruction
    prompt: list[Message]
    answer: str | None = None
    code_row: Row | None = None  # LiveCodeBench's row, whose tests stay packed until they run
    source_id: str | None = None  # what the dataset calls it


def digest(values: Iterable[Any]) -> str:
    result = hashlib.sha256()
    for value in values:
        result.update(json.dumps(value, sort_keys=True, default=str).encode())
    return result.hexdigest()[:16]


def text_id(text: str) -> str:
    return digest(unicodedata.normalize("NFC", text).split())


def question_text(prompt: list[Message], instruction: str | None = None) -> str:
    text = last_user_turn(prompt)["content"].strip()
    for ending in (instruction or "", INSTRUCTION, CHOICE_INSTRUCTION):
        text = text.removesuffix(ending.strip()).rstrip()
    return text


def with_distinct_ids(problems: Iterable[Problem]) -> list[Problem]:
    seen: Counter[str] = Counter()
    distinct = []
    for problem in problems:
        seen[problem.id] += 1
        distinct.append(problem if seen[problem.id] == 1 else replace(problem, id=f"{problem.id}-{seen[problem.id]}"))
    return distinct


def with_held_out_split(source: Source) -> Source:
    """The source with its test or validation split, if it names none and has one. The loader's default is train."""
    if source.split is None and not Path(source.location).expanduser().is_file():
        for split in ("test", "validation"):
            with suppress(InputError):  # any other fault comes up again when the problems are read
                placed_rows(source.location, split, source.config)
                return replace(source, split=split)
    return source


def read_problems(
    source: Source, prompt_column: str | None = None, answer_column: str | None = None, instruction: str | None = None
) -> list[Problem]:
    named = [column for column in (prompt_column, answer_column) if column]
    rows = iter(placed_rows(source.location, source.split, source.config, named))
    first = list(islice(rows, 1))
    if first and is_code_row(first[0][1]):
        return with_distinct_ids(_code_problems(chain(first, rows), source.location, instruction))
    dataset = load_problems(
        source.location,
        split=source.split,
        config=source.config,
        prompt_column=prompt_column,
        answer_column=answer_column,
        instruction=instruction,
    )
    problems = []
    for row in dataset.to_list():
        # Arrow gives every turn the keys of all others, and a chat template would see those as set.
        prompt = [{key: value for key, value in turn.items() if value is not None} for turn in row["prompt"]]
        text = question_text(prompt, instruction)
        problems.append(Problem(text_id(text), text, prompt, row["answer"], source_id=_source_id(row)))
    return with_distinct_ids(problems)


def _source_id(row: Row) -> str | None:
    return next((str(row[column]) for column in (*ID_COLUMNS, "id") if row.get(column) is not None), None)


def _code_problems(rows: Iterable[tuple[str, Row]], name: str, instruction: str | None) -> Iterator[Problem]:
    for place, row in rows:
        try:
            if not isinstance(text := row.get("question_content"), str) or not text.strip():
                raise ValueError("it has no `question_content`")
            read_tests(row)  # now, so that a bad row is found before any sampling
        except ValueError as error:
            raise InputError(f"{name}, {place} is not a usable LiveCodeBench problem: {error}.") from error
        prompt = [{"role": "user", "content": code_prompt(row)}]
        add_instruction(prompt, instruction or "")
        yield Problem(text_id(text), text, prompt, code_row=row, source_id=_source_id(row))
