"""How the trainer reads a dataset's rows: their answers, their images, and their prompts as plain text."""

import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from datasets import Dataset, IterableDataset

from ..data.answers import ACCEPTED_COLUMN
from ..oracle.hints import named_fields
from ..prompts import has_images, plain_text
from ..shared.fitting import answer_column as answer_column
from ..shared.fitting import read_answers as read_answers

Row = dict[str, Any]


def problem_hash(row: Mapping[str, Any]) -> int:
    return zlib.crc32(repr(row.get("prompt")).encode())


def datasets_of(train: Any, evaluation: Any) -> Iterator[Any]:
    """TRL refuses what is not a dataset at all."""
    for dataset in [train, *(evaluation.values() if isinstance(evaluation, dict) else [evaluation])]:
        if isinstance(dataset, Dataset | IterableDataset):
            yield dataset


def first_rows(dataset: Any, count: int) -> list[Row]:
    return list(islice(dataset, count))


def needed_columns(trainer: Any) -> set[str]:
    """What `remove_unused_columns` must leave for the hint, restarts and imitation."""
    args = trainer.args
    names = {*named_fields(args.oracle_template), ACCEPTED_COLUMN, args.restart_from, args.imitate_from}
    for dataset in datasets_of(trainer.train_dataset, trainer.eval_dataset):
        names |= {answer_column(row, args.answer_column) for row in first_rows(dataset, 1)}
    return {part for name in names if name for part in (name, name.partition(".")[0])}


def may_hold_images(trainer: Any) -> bool:
    """Whether a batch may need the vision tower, as far as the start of a run can tell. Tools may return images."""
    rows = [row for data in datasets_of(trainer.train_dataset, trainer.eval_dataset) for row in first_rows(data, 1)]
    in_rows = any("image" in row or "images" in row or has_images(row.get("prompt") or "") for row in rows)
    return in_rows or bool(trainer.tools) or trainer.environment_factories is not None


def plain_row(row: Mapping[str, Any]) -> Row:
    return {**row, "prompt": plain_text(row["prompt"])}


def as_plain_text(dataset: Any) -> Any:
    """The dataset for a model with no chat template, on which TRL would fail at the first chat prompt."""
    if isinstance(next(iter(dataset)).get("prompt", ""), str):
        return dataset
    return dataset.map(lambda row: {"prompt": plain_text(row["prompt"])})
