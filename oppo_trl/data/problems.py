"""`load_problems`: any supported source as a dataset that the trainer takes."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..prompts import encode_prompt, plain_text
from .columns import Row
from .layout import Layout
from .notices import notify
from .sources import Source, placed_rows

if TYPE_CHECKING:
    from datasets import Dataset

_LAYOUT_ROWS = 200
_PROSE_WORDS = 60

Dropped = dict[str, list[str]]  # Each reason, and the places of the rows dropped for it.


def load_problems(
    source: Source,
    *,
    split: str | None = None,
    config: str | None = None,
    prompt_column: str | None = None,
    answer_column: str | None = None,
    instruction: str | None = None,
    tokenizer: Any = None,
    max_prompt_length: int | None = None,
    chat_template_kwargs: dict[str, Any] | None = None,
    seed: int = 0,
) -> "Dataset":
    r"""Read problems into a dataset with `prompt`, `answer` (a string) and the source's other columns.

    Args:
        source: A JSONL, JSON, CSV, TSV or parquet file, a dataset folder, or a Hub id.
        split: Defaults to `train`, or to the only split there is.
        config: The dataset's config. The well-known sets need none.
        prompt_column: Overrides the guess. A dotted name reaches into a nested column.
        answer_column: Likewise.
        instruction: Text to end each prompt with; `""` adds none. By default a prompt that does not say how to give
            the answer is asked for `\boxed{}`.
        tokenizer: Prompts are chats, or plain text if this tokenizer has no chat template.
        max_prompt_length: Rows whose prompt has more tokens are dropped. Needs `tokenizer`.
        chat_template_kwargs: What the trainer passes to the chat template, so that lengths are counted alike.
        seed: Fixes the order of options that the source leaves unordered, as GPQA does.

    Dropped rows are reported in a warning. Input that cannot be read raises `InputError`.
    """
    if max_prompt_length is not None and tokenizer is None:
        raise InputError("max_prompt_length counts tokens, so it needs a tokenizer. Pass tokenizer=... as well.")
    name, template_kwargs = os.fspath(source), chat_template_kwargs or {}
    as_text = tokenizer is not None and not (template_kwargs.get("chat_template") or tokenizer.chat_template)
    rows = placed_rows(source, split, config, [column for column in (prompt_column, answer_column) if column])
    head = list(islice(rows, _LAYOUT_ROWS))
    layout = _detect_layout(head, name, prompt_column, answer_column)

    problems: list[Row] = []
    dropped: Dropped = defaultdict(list)
    for place, row in _without_dapo_copies(chain(head, rows), dropped):
        try:
            chat, answer = layout.read(row, instruction, seed)
        except InputError as error:
            raise InputError(f"{name}, {place}: {error}") from None
        if chat is None or answer is None:
            dropped["no prompt" if chat is None else "no answer"].append(place)
        elif (
            max_prompt_length is not None and len(encode_prompt(tokenizer, chat, **template_kwargs)) > max_prompt_length
        ):
            dropped[f"a prompt over max_prompt_length={max_prompt_length} tokens"].append(place)
        else:
            prompt = plain_text(chat) if as_text else chat
            problems.append({"prompt": prompt, "answer": answer, **layout.other_columns(row)})
    _report(name, len(problems), dropped)
    if worked := sum(len(problem["answer"].split()) > _PROSE_WORDS for problem in problems):
        notify(
            f"{name}: {worked:,} of {len(problems):,} answers in {layout.answer!r} are long text with no box or ####, "
            "which answer_reward will hardly match. If another column has the final answer, name it as answer_column."
        )
    return _to_dataset(problems)


def _detect_layout(head: list[tuple[str, Row]], name: str, prompt: str | None, answer: str | None) -> Layout:
    if not head:
        raise InputError(f"{name} has no rows. It needs one for each problem, and a table needs a header above them.")
    try:
        return Layout.detect([row for _, row in head], prompt, answer)
    except InputError as error:
        raise InputError(f"{name}, from {head[0][0]}: {error}") from None


def _without_dapo_copies(rows: Iterable[tuple[str, Row]], dropped: Dropped) -> Iterator[tuple[str, Row]]:
    """DAPO-Math stores its epochs as copies. Repeats in other data may be meant as weights, so they stay."""
    seen = set()
    for place, row in rows:
        if row.get("data_source") == "math_dapo":
            key = repr((row.get("prompt"), row.get("reward_model")))
            if key in seen:
                dropped["the same problem as an earlier row of DAPO-Math"].append(place)
                continue
            seen.add(key)
        yield place, row


def _report(name: str, kept: int, dropped: Dropped) -> None:
    reasons = "; ".join(
        f"{len(places):,} with {reason} ({', '.join(places[:3])}{', ...' if len(places) > 3 else ''})"
        for reason, places in dropped.items()
    )
    if not kept:
        raise InputError(f"{name} has no usable row: dropped {reasons}. Check the columns and the limit.")
    if dropped:
        notify(f"{name}: kept {kept:,} of {kept + sum(map(len, dropped.values())):,} rows; dropped {reasons}.")


def _to_dataset(rows: list[Row]) -> "Dataset":
    import pyarrow as pa
    from datasets import Dataset

    columns = {}
    for name in dict.fromkeys(key for row in rows for key in row):
        values = [row.get(name) for row in rows]
        try:
            columns[name] = pa.array(values)
        except (pa.ArrowException, OverflowError):  # Arrow holds one type a column, and text can hold them all.
            columns[name] = pa.array([_as_text(value) for value in values])
    return Dataset(pa.table(columns))


def _as_text(value: Any) -> str | None:
    if value is None or value != value:
        return None
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)
