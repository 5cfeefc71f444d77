"""Rows out of Arrow (parquet, `.arrow`, a `Dataset`), and back into it."""

import json
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .cells import is_empty
from .columns import Row

if TYPE_CHECKING:
    from datasets import Dataset

Media = dict[str, Any]  # The `datasets` feature of each column that holds images, audio or video.

_BATCH_ROWS = 4096


def parquet_rows(data: bytes, name: str, media: Media | None) -> Iterator[tuple[str, Row]]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(data))
        _note_media(file.schema_arrow, media)
        yield from _numbered(map(_columns, file.iter_batches(_BATCH_ROWS)))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole parquet file. Copy or export it again. ({error})") from None


def arrow_rows(data: bytes, name: str, media: Media | None) -> Iterator[tuple[str, Row]]:
    """Arrow's stream format, which `datasets` writes, or its file format, also called Feather."""
    import pyarrow as pa

    try:
        table = (pa.ipc.open_file if data.startswith(b"ARROW1") else pa.ipc.open_stream)(data).read_all()
        table.validate(full=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole Arrow file. Copy or export it again. ({error})") from None
    _note_media(table.schema, media)
    return _numbered(map(_columns, table.to_batches(_BATCH_ROWS)))


def dataset_rows(dataset: Any, media: Media | None) -> Iterator[tuple[str, Row]]:
    """With `media`, images stay encoded: decoding them all would fill memory, and encoding again would blur them."""
    dataset = dataset.with_format(None)
    found = _media_features(dataset.features or {})
    if media is None or not found or len(found) == len(dataset.features):
        return _numbered(dataset.iter(_BATCH_ROWS))
    media |= found
    plain = dataset.remove_columns(list(found)).iter(_BATCH_ROWS)
    encoded = dataset.select_columns(list(found)).with_format("arrow").iter(_BATCH_ROWS)
    return _numbered(batch | table.to_pydict() for batch, table in zip(plain, encoded, strict=True))


def _note_media(schema: Any, media: Media | None) -> None:
    if media is not None and b"huggingface" in (schema.metadata or {}):
        from datasets import Features

        media |= _media_features(Features.from_arrow_schema(schema))


def _media_features(features: dict[str, Any]) -> Media:
    def is_media(feature: Any) -> bool:
        if isinstance(feature, dict):
            return any(map(is_media, feature.values()))
        if hasattr(feature, "feature"):  # a list
            return is_media(feature.feature)
        return type(feature).__name__ in ("Image", "Audio", "Video", "Pdf")

    return {column: feature for column, feature in features.items() if is_media(feature)}


def _columns(batch: Any) -> dict[str, list[Any]]:
    columns = batch.to_pydict()
    for field in batch.schema:
        # `datasets` stores a column of mixed types as JSON.
        if getattr(field.type, "extension_name", None) == "arrow.json":
            columns[field.name] = [json.loads(value or "null") for value in columns[field.name]]
    return columns


def _numbered(batches: Iterable[dict[str, list[Any]]]) -> Iterator[tuple[str, Row]]:
    # A batch at a time: DAPO-Math has 1.8 million rows, of which one in a hundred is kept.
    rows = (dict(zip(batch, cells, strict=True)) for batch in batches for cells in zip(*batch.values(), strict=True))
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def to_dataset(rows: list[Row], media: Media) -> "Dataset":
    import pyarrow as pa
    from datasets import Dataset

    _make_contents_alike([row["prompt"] for row in rows if not isinstance(row["prompt"], str)])
    columns = {}
    for name in dict.fromkeys(key for row in rows for key in row):
        values = [row.get(name) for row in rows]
        try:
            chats = chat_column(values) if name == "prompt" else None
            columns[name] = chats or pa.array(values, pa.string() if name == "answer" else None)
        except (pa.ArrowException, OverflowError):
            columns[name] = _mixed_column(name, values)
    dataset = Dataset(pa.table({name: c for name, c in columns.items() if not isinstance(c, Dataset)}))
    for name, column in columns.items():
        if name == "prompt" and isinstance(column, Dataset):
            continue
        if isinstance(column, Dataset):
            dataset = dataset.add_column(name, column.data[name], feature=column.features[name])
        elif name in media and name not in ("prompt", "answer"):
            dataset = dataset.cast_column(name, media[name])
    return beside(columns["prompt"], dataset) if isinstance(columns["prompt"], Dataset) else dataset


def beside(chats: "Dataset", others: "Dataset") -> "Dataset":
    """The columns of both. `datasets` would join them with a plain `Json` in place of ours."""
    from datasets import Dataset, DatasetInfo, Features

    table = others.data.table.add_column(0, "prompt", chats.data["prompt"]).replace_schema_metadata()
    return Dataset(table, DatasetInfo(features=Features({**chats.features, **others.features})))


def chat_column(prompts: list[Any]) -> "Dataset | None":
    """The prompts with each turn stored as JSON, if Arrow would change them. None if it would not.

    Arrow gives every turn the keys of all others, and one type to a tool's argument in all calls.
    """
    import pyarrow as pa
    from datasets import Dataset, DatasetInfo, Features, List

    from .exact_json import ExactJson

    if not all(isinstance(chat, list) for chat in prompts):
        return None
    if all(turn.keys() == {"role", "content"} for chat in prompts for turn in chat):
        return None
    try:
        texts = [[json.dumps(turn) for turn in chat] for chat in prompts]
    except TypeError:  # an image's bytes
        return None
    features = Features({"prompt": List(ExactJson())})
    return Dataset(pa.table({"prompt": texts}).cast(features.arrow_schema), DatasetInfo(features=features))


def _make_contents_alike(chats: list[list[Row]]) -> None:
    """Arrow holds one type a field, so where one turn is a list of parts, all must be."""
    if any(isinstance(turn["content"], list) for chat in chats for turn in chat):
        for turn in (turn for chat in chats for turn in chat if isinstance(turn["content"], str)):
            turn["content"] = [{"type": "text", "text": turn["content"]}]


def _mixed_column(name: str, values: list[Any]) -> Any:
    """Images as images. Otherwise text: Arrow holds one type a column, and text can hold them all."""
    import pyarrow as pa
    from datasets import Dataset

    first = next((value for value in values if not is_empty(value)), None)
    if type(first[0] if isinstance(first, list) else first).__module__.startswith("PIL."):
        return Dataset.from_dict({name: values})
    return pa.array([_as_text(value) for value in values])


def _as_text(value: Any) -> str | None:
    if not isinstance(value, str | list | dict) and is_empty(value):
        return None
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)
