"""The one reader of files, dataset folders and Hub ids."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from .columns import Row
from .decoding import decode
from .json_files import json_rows
from .tables import table_rows

Source = str | os.PathLike[str]

# Sets with several configs, and the one that people mean.
_HUB_CONFIGS = {
    "openai/gsm8k": "main",
    "open-r1/dapo-math-17k-processed": "all",
    "idavidrein/gpqa": "gpqa_diamond",
    "allenai/ai2_arc": "ARC-Challenge",
}
_HUB_ADVICE = {
    "idavidrein/gpqa": "It is gated: accept its terms on the Hub, then run `hf auth login`.",
    "livecodebench/code_generation_lite": "It needs a loading script: use lighteval/code_generation_lite.",
}
_HUB_ID = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_TABLE_SUFFIXES = {".csv", ".tsv"}
_FILE_SUFFIXES = _JSON_SUFFIXES | _TABLE_SUFFIXES | {".parquet", ".gz", ".txt", ".xlsx"}
_BATCH_ROWS = 4096


def read_rows(source: Source, *, split: str | None = None, config: str | None = None) -> list[Row]:
    """The rows of a JSONL, JSON, CSV, TSV or parquet file, a dataset folder or a Hub dataset, as they stand.

    `split` defaults to `train`, or to the only split there is. A single file has no splits or configs.
    """
    return [row for _, row in placed_rows(source, split, config)]


def placed_rows(
    source: Source, split: str | None, config: str | None, expected: Collection[str] = ()
) -> Iterator[tuple[str, Row]]:
    """Each row with its place, such as "line 7", for messages. `expected` helps to find a table's header."""
    name = os.fspath(source)
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        if split and "[" in split:
            raise InputError(f"{name} is a single file, so the split {split!r} cannot slice it. Leave the split out.")
        return _file_rows(path, name, expected)
    if not name or not (path.is_dir() or (_HUB_ID.fullmatch(name) and path.suffix.lower() not in _FILE_SUFFIXES)):
        raise InputError(f"There is no file {name!r} (looked from {Path.cwd()}). Give a path, or a Hub id: owner/name.")
    dataset = _load_split(path, name, split, config)
    return _batched_rows(dataset.with_format(None).iter(_BATCH_ROWS))


def _file_rows(path: Path, name: str, expected: Collection[str]) -> Iterator[tuple[str, Row]]:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} cannot be read: {error}.") from None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or a zip archive. Save the sheet as 'CSV UTF-8', or unpack it.")
    if data.startswith(b"PAR1") or suffix == ".parquet":
        return _parquet_rows(data, name)
    text = decode(data, name)
    if suffix in _JSON_SUFFIXES or (suffix not in _TABLE_SUFFIXES and re.match(r"\s*[\[{]", text)):
        return json_rows(text, name)
    return table_rows(text, name, expected)


def _parquet_rows(data: bytes, name: str) -> Iterator[tuple[str, Row]]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        yield from _batched_rows(map(_columns, ParquetFile(pa.BufferReader(data)).iter_batches(_BATCH_ROWS)))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole parquet file. Copy or export it again. ({error})") from None


def _columns(batch: Any) -> dict[str, list[Any]]:
    columns = batch.to_pydict()
    for field in batch.schema:
        # `datasets` stores a column of mixed types as JSON.
        if getattr(field.type, "extension_name", None) == "arrow.json":
            columns[field.name] = [json.loads(value or "null") for value in columns[field.name]]
    return columns


def _batched_rows(batches: Iterable[dict[str, list[Any]]]) -> Iterator[tuple[str, Row]]:
    # A batch at a time: DAPO-Math has 1.8 million rows, of which one in a hundred is kept.
    rows = (dict(zip(batch, cells, strict=True)) for batch in batches for cells in zip(*batch.values(), strict=True))
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def _load_split(path: Path, name: str, split: str | None, config: str | None) -> Any:
    import datasets

    try:
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            loaded = datasets.load_from_disk(str(path))
        else:
            location = str(path) if path.is_dir() else name
            loaded = datasets.load_dataset(location, config or _HUB_CONFIGS.get(name.lower()), split=split)
    except Exception as error:  # The network, the Hub and each file format have errors of their own.
        advice = _HUB_ADVICE.get(name.lower(), "Check the name, config and split, or give the path of a file.")
        raise InputError(f"Cannot load the dataset {name!r}. {advice} ({error.__cause__ or error})") from error
    if not isinstance(loaded, datasets.DatasetDict):
        return loaded
    chosen = split or (next(iter(loaded)) if len(loaded) == 1 else "train")
    if chosen not in loaded:
        raise InputError(f"{name} has no split {chosen!r}. Choose one of: {', '.join(map(str, loaded))}.")
    return loaded[chosen]
