"""LiveCodeBench's rows, and its rules for judging a program."""

import base64
import io
import json
import pickle
import textwrap
import zlib
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from .sandbox import Limits, run_program

Row = dict[str, Any]


def is_code_row(row: Row) -> bool:
    return "question_content" in row and "public_test_cases" in row


def code_prompt(row: Row) -> str:
    starter = (row.get("starter_code") or "").strip("\n")
    if starter.strip():
        task = f"Complete this Python code, keeping its names:\n```python\n{starter}\n```"
    else:
        task = "Write a Python program that reads the input from standard input and prints the answer."
    return f"{row['question_content']}\n\n{task}\nEnd your response with the whole program in one ```python block."


class _DataOnlyUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"the pickle asks to run {module}.{name}, where only text is expected")


def _decode_tests(stored: Any) -> list[Row]:
    """A list, its JSON, or that JSON pickled, compressed and in base64."""
    if not isinstance(stored, str):
        return list(stored or [])
    if stored.lstrip()[:1] in ("[", ""):
        return json.loads(stored.strip() or "[]")
    try:
        return json.loads(_DataOnlyUnpickler(io.BytesIO(zlib.decompress(base64.b64decode(stored)))).load())
    except (pickle.UnpicklingError, zlib.error, EOFError, TypeError) as error:
        raise ValueError(f"its packed tests cannot be read: {error}") from error


def read_tests(row: Row) -> tuple[list[Row], str | None]:
    """A problem's public and private tests, and the function that they call (None for standard input)."""
    tests = _decode_tests(row.get("public_test_cases")) + _decode_tests(row.get("private_test_cases"))
    metadata = row.get("metadata") or {}
    function = (json.loads(metadata) if isinstance(metadata, str) else metadata).get("func_name")
    if not tests:
        raise ValueError("it has no tests, so every program would pass")
    for test in tests:
        if not isinstance(test, dict) or not all(isinstance(test.get(key), str) for key in ("input", "output")):
            raise ValueError("each test needs an `input` and an `output`, both text")
        if test.get("testtype") == "functional" and not function:
            raise ValueError("its functional tests need `func_name` in `metadata`")
        if function:
            json.loads(test["output"])
    return tests, function


def extract_program(completion: str) -> str:
    """What lies between the last two lines that hold a code fence; empty if there are not two."""
    lines = completion.split("\n")
    fences = [number for number, line in enumerate(lines) if "```" in line]
    return textwrap.dedent("\n".join(lines[fences[-2] + 1 : fences[-1]])) if len(fences) > 1 else ""


def same_output(printed: str, expected: str) -> bool:
    """Line by line, without the space around each; lines of numbers compare by exact value (1.50 is 1.5)."""
    ours, theirs = (text.strip().split("\n") for text in (printed, expected))
    return len(ours) == len(theirs) and all(map(_same_line, ours, theirs))


def _same_line(printed: str, expected: str) -> bool:
    try:
        return printed.strip() == expected.strip() or [*map(Decimal, printed.split())] == [
            *map(Decimal, expected.split())
        ]
    except InvalidOperation:
        return False


def _same_value(returned: str, expected: str) -> bool:
    try:
        return json.loads(returned) == json.loads(expected)
    except (ValueError, RecursionError):
        return False


def judge(completion: str, tests: list[Row], function: str | None, limits: Limits) -> str:
    """The verdict "correct" if every test passes; else "no_code", "wrong", or the first failure of the program."""
    program = extract_program(completion)
    if not program.strip():
        return "no_code"
    same = _same_value if function else same_output
    for test in tests:
        # The expected output stays in this process.
        execution = run_program(program, test["input"], limits, function)
        if execution.failure or not same(execution.output, test["output"]):
            return execution.failure or "wrong"
    return "correct"
