"""A row's tests, from each layout that they come in."""

import ast
import base64
import io
import json
import pickle
import textwrap
import warnings
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from ...data.cells import is_empty, structured
from ...data.columns import cell


class Tests(NamedTuple):
    pairs: list[tuple[str, str]]  # an input, and the output that it must give
    function: str | None  # what the pairs call; None for standard input
    statements: list[str]  # code that runs after the program, and must not raise


def read_tests(row: Mapping[str, Any]) -> Tests | None:
    """From `tests`, or from LiveCodeBench's two columns. None for a row with none. A bad test raises ValueError."""
    stored = [cell(row, "tests")]
    if is_empty(stored[0]):
        stored = [row.get("public_test_cases"), row.get("private_test_cases")]
    if not (tests := [test for value in stored for test in _listed(value)]):
        return None
    metadata = structured(row.get("metadata"))
    function = metadata.get("func_name") if isinstance(metadata, Mapping) else None
    pairs = [_pair(test, function) for test in tests if not isinstance(test, str)]
    statements = [textwrap.dedent(test).strip() for test in tests if isinstance(test, str)]
    if statements and not any([_checks_something(code) for code in statements]):  # noqa: C419 (each must parse)
        raise ValueError("its tests only define things, so every program would pass. Add asserts, or call them")
    return Tests(pairs, function or None, statements)


def _listed(stored: Any) -> list[Any]:
    """A list, one test, the JSON of either, or that JSON pickled, compressed and in base64."""
    if is_empty(stored):
        return []
    if isinstance(stored, str):
        text = stored.strip()
        stored = _unpacked(text) if text.startswith(("eJ", "eN", "eA")) and " " not in text else structured(text)
    return list(stored) if isinstance(stored, list | tuple) else [stored]


class _DataOnlyUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"the pickle asks to run {module}.{name}, where only text is expected")


def _unpacked(text: str) -> Any:
    try:
        return json.loads(_DataOnlyUnpickler(io.BytesIO(zlib.decompress(base64.b64decode(text)))).load())
    except (pickle.UnpicklingError, zlib.error, EOFError, TypeError, ValueError) as error:
        raise ValueError(f"its packed tests cannot be read: {error}") from error


def _pair(test: Any, function: str | None) -> tuple[str, str]:
    sides = [test.get(key) for key in ("input", "output")] if isinstance(test, Mapping) else [None]
    if not all(isinstance(side, str | int | float) for side in sides):
        raise ValueError("each test must be an assert statement, or have an `input` and an `output`, both text")
    if test.get("testtype") == "functional" and not function:
        raise ValueError("its functional tests need `func_name` in `metadata`")
    given, expected = map(str, sides)
    if function:
        json.loads(expected)
    return given, expected


def _checks_something(code: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(code).body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"the test {code[:60]!r} is not Python ({error})") from None
    is_test_function = any(isinstance(node, ast.FunctionDef) and node.name.startswith("test") for node in body)
    run = (node for node in body if not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign))
    return is_test_function or any(isinstance(part, ast.Assert | ast.Call) for node in run for part in ast.walk(node))
