"""Whether a program passes its tests, by LiveCodeBench's rules, and what to tell a model if it does not."""

import json
import secrets
import textwrap
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from .cases import Tests
from .sandbox import Execution, Limits, run_program

_SHOWN = 600  # characters of an input, an output or a traceback in a hint
_FAILURES = {
    "time_limit": "It ran out of time.",
    "memory_limit": "It ran out of memory.",
    "output_limit": "It printed too much.",
}


class Outcome(NamedTuple):
    verdict: str  # "correct", "wrong", "no_code", or the failure of an `Execution`
    feedback: str | None = None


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


def judge(program: str, tests: Tests, limits: Limits) -> Outcome:
    """The outcome of the first test that fails. Each pair gets a new process, and all statements share one."""
    if not program.strip():
        return Outcome("no_code", "An attempt failed because it held no program in a ```python block.")
    same = _same_value if tests.function else same_output
    for given, expected in tests.pairs:
        # The expected output stays in this process.
        execution = run_program(program, given, limits, tests.function)
        if execution.failure or not same(execution.output, expected):
            got = _trouble(execution) if execution.failure else f"It gave:\n{_cut(execution.output)}"
            return _failed(execution.failure, f"Input:\n{_cut(given)}\nExpected:\n{_cut(expected)}\n{got}")
    return _judge_statements(program, tests.statements, limits) if tests.statements else Outcome("correct")


def _judge_statements(program: str, statements: list[str], limits: Limits) -> Outcome:
    # Only the end of the tests writes this word, so a program cannot pass by exiting before them.
    passed = secrets.token_hex(8)
    execution = run_program(program, json.dumps([passed, statements]), limits, statements=True)
    *_, reached = ["", *execution.output.split()]
    if reached == passed:
        return Outcome("correct")
    is_in_test = reached.isdecimal() and int(reached) < len(statements)
    test = _cut(statements[int(reached) if is_in_test else 0])
    is_wrong = is_in_test and "\nAssertionError" in execution.errors and execution.failure == "error"
    return _failed(None if is_wrong else execution.failure or "error", f"{test}\n{_trouble(execution)}")


def _failed(failure: str | None, report: str) -> Outcome:
    return Outcome(failure or "wrong", f"An attempt failed this test.\n{report}")


def _trouble(execution: Execution) -> str:
    return _FAILURES.get(str(execution.failure)) or _cut(execution.errors) or "It ended before the test was done."


def _cut(text: str) -> str:
    text = text.strip()
    return text if len(text) <= _SHOWN else f"{text[: _SHOWN // 2]}\n...\n{text[-_SHOWN // 2 :]}"
