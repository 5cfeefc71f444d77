"""`runs.jsonl`: one line for each run that has ended. Every table and verdict is made from these lines alone."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ..errors import InputError
from ..files import write_whole

VERSION = 1
RESULTS = "runs.jsonl"
COSTS = ("steps", "tokens", "seconds", "cpu_seconds")

Result = dict[str, Any]
Key = tuple[str, float | None, int]


def key_of(result: Result) -> Key:
    return result["setting"], result["learning_rate"], result["seed"]


def is_finished(result: Result) -> bool:
    return "error" not in result


def pack_scores(correct: Sequence[float], samples: int = 1) -> dict[str, Any]:
    """How many of each problem's `samples` were right. Counts of one digit make one text, which is smaller."""
    if all(count in range(10) for count in correct):
        return {"samples": samples, "correct": "".join(str(int(count)) for count in correct)}
    return {"samples": samples, "correct": [round(count, 5) for count in correct]}


def scores_of(point: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each set's (problems,) scores in [0, 1]."""

    def counts(correct: str | list[float]) -> np.ndarray:
        if isinstance(correct, str):
            return np.frombuffer(correct.encode(), np.uint8).astype(float) - ord("0")
        return np.array(correct, float)

    return {name: counts(found["correct"]) / found["samples"] for name, found in point["scores"].items()}


def read_results(path: Path) -> list[Result]:
    """The latest result of each run. A later failure does not replace a finished run."""
    try:
        content = path.read_bytes()
        text = content.decode(json.detect_encoding(content))
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"Cannot read {path}: {cause}. Give the output_dir of a sweep that has a result.") from error
    latest: dict[Key, Result] = {}
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1):
        if line.strip():
            result = _parse(line, f"{path}, line {number},")
            if is_finished(result) or not is_finished(latest.get(key_of(result), result)):
                latest[key_of(result)] = result
    return list(latest.values())


def _parse(line: str, where: str) -> Result:
    version = VERSION
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        result = json.loads(line)
        if (version := int(result["version"])) <= VERSION and _is_sound(result):
            return result
    if version > VERSION:
        raise InputError(f"{where} has version {version}, and this oppo-trl reads up to {VERSION}. Upgrade it.")
    raise InputError(f"{where} is not the result of a sweep's run. Delete the line, and the sweep makes it again.")


def _is_sound(result: Result) -> bool:
    kinds = {"setting": str, "position": int, "seed": int, "learning_rate": int | float | None, "options": dict}
    if not all(isinstance(result[name], kind) for name, kind in kinds.items()):  # type: ignore[arg-type]
        return False
    if not 0 <= (result["learning_rate"] or 0) < np.inf:
        return False
    if not is_finished(result):
        return isinstance(result["error"], str)
    points = result["points"]
    scores = [scores_of(point) for point in points]
    return (
        len(points) > 1
        and all(0 <= point[cost] < np.inf for point in points for cost in COSTS)
        and all(len(x) and ((x >= 0) & (x <= 1)).all() for found in scores for x in found.values())
        and len({str([(name, len(x)) for name, x in found.items()]) for found in scores}) == 1
        and bool(scores[0])
        and all(len(curve["steps"]) == len(curve["values"]) for curve in result.get("curves", {}).values())
    )


class Store:
    """A sweep's results, which the tasks of a job array may share."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / RESULTS

    def read(self) -> list[Result]:
        return read_results(self.path) if self.path.exists() else []

    @contextmanager
    def editing(self) -> Iterator[list[Result]]:
        """The file is replaced whole, so that a reader or a kill never finds half a line."""
        with FileLock(self.path.with_name(f".{RESULTS}.lock")):
            results = self.read()
            yield results
            lines = (json.dumps({"version": VERSION} | result, separators=(",", ":")) + "\n" for result in results)
            write_whole(self.path, "".join(lines).encode())

    def add(self, result: Result) -> None:
        with self.editing() as results:
            results[:] = [*(other for other in results if key_of(other) != key_of(result)), result]

    def finished(self) -> dict[Key, Result]:
        return {key_of(result): result for result in self.read() if is_finished(result)}
