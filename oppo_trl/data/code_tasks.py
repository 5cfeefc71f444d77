"""Rows whose response is a program: those with a `tests` column, and LiveCodeBench's."""

from collections.abc import Mapping
from typing import Any

from .cells import fold
from .columns import find_answer_column, find_column

CODE_INSTRUCTION = "End your response with the whole program in one ```python block."
TEST_COLUMNS = ("tests", "public_test_cases", "private_test_cases", "metadata")


def is_livecodebench(row: Mapping[str, Any]) -> bool:
    return "question_content" in row and "public_test_cases" in row


def has_tests(row: Mapping[str, Any]) -> bool:
    return "public_test_cases" in row or find_column(row, ["tests"]) is not None


def is_code_task(row: Mapping[str, Any]) -> bool:
    """Whether only its tests can grade a response. A `solution` beside tests is a program, and no answer."""
    return is_livecodebench(row) or (has_tests(row) and fold(find_answer_column(row) or "solution") == "solution")


def livecodebench_chat(row: Mapping[str, Any]) -> list[dict[str, str]]:
    """The problem as a user's turn, which is empty if the row has no statement."""
    statement, starter = row.get("question_content"), str(row.get("starter_code") or "").strip("\n")
    if starter.strip():
        task = f"Complete this Python code, keeping its names:\n```python\n{starter}\n```"
    else:
        task = "Write a Python program that reads the input from standard input and prints the answer."
    is_stated = isinstance(statement, str) and statement.strip()
    return [{"role": "user", "content": f"{statement}\n\n{task}\n{CODE_INSTRUCTION}" if is_stated else ""}]
