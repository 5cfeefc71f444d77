"""JSON and JSON Lines, with numbers kept as they were typed."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from .columns import Row
from .notices import excerpt


class TypedFloat(float):
    """A float that prints as the file spelled it, so that an answer `1e3` does not become `1000.0`."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


def _typed_float(spelling: str) -> TypedFloat:
    number = TypedFloat(spelling)
    number.spelling = spelling
    return number


_DECODER = json.JSONDecoder(parse_float=_typed_float, strict=False)
_SPACE = re.compile(r"\s*")
_STRING_OR_PADDED = re.compile(r'"(?:[^"\\]++|\\.)*+"|(?<![\w.+-])(-?0\d+(?:\.\d+)?)')
# `"\frac"` with one backslash is valid JSON, and means a form feed and then "rac".
_SWALLOWED_COMMAND = re.compile(r"(?<!\\)(?:\\\\)*+(\\(?:frac|boxed|binom|begin\{|times\b|text\{|theta\b|right[)\]]))")


def json_rows(text: str, name: str) -> Iterator[tuple[str, Row]]:
    """Each row and its place, from one object a line, a list of objects, or an object that holds the rows."""
    values = _parse(text, name)
    if len(values) == 1:
        values = _unwrap(*values[0], name)
    for place, value in values:
        if not isinstance(value, dict):
            raise InputError(
                f"{name}, {place}: expected an object such as "
                f'{{"problem": ..., "answer": ...}}, but found {excerpt(value)}.'
            )
        yield place, value


def _parse(text: str, name: str) -> list[tuple[str, Any]]:
    try:
        try:
            return list(_values(text))
        except json.JSONDecodeError:
            # JSON forbids 007, but people type it.
            return list(_values(_STRING_OR_PADDED.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text)))
    except json.JSONDecodeError as error:
        fix = r"Double each backslash: \\sqrt." if "escape" in error.msg else "Mend or remove that row."
        found = excerpt(error.doc[max(0, error.pos - 20) : error.pos + 30])
        raise InputError(f"{name}, line {error.lineno}: not valid JSON ({error.msg}) near {found}. {fix}") from None


def _values(text: str) -> Iterator[tuple[str, Any]]:
    """The top-level values, each with the line on which it starts. A value may span lines."""
    line, counted, end = 1, 0, 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", counted, start)
        counted = start
        value, end = _DECODER.raw_decode(text, start)
        yield f"line {line}", value


def _unwrap(place: str, value: Any, name: str) -> list[tuple[str, Any]]:
    if isinstance(value, list):
        return [(f"row {number}", row) for number, row in enumerate(value, 1)]
    return [(place, value)]
