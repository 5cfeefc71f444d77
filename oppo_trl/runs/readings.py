"""`readings.jsonl`: what a run in a sweep had spent and scored by each step. Reading it needs no heavy library."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..files import write_whole

VERSION = 1
# Set to a number of points, this makes `OPPOTrainer` keep readings. The environment reaches every rank of a launcher.
POINTS_VARIABLE = "OPPO_TRL_SWEEP_POINTS"

Reading = dict[str, Any]


class Readings:
    """Each line adds fields to its step, so a kill costs at most the line being written."""

    def __init__(self, run: str | Path) -> None:
        self.run = Path(run)
        self.path = self.run / "readings.jsonl"

    def snapshot(self, step: int) -> Path:
        """Where the model of `step` waits for its evaluation."""
        return self.run / "snapshots" / f"step-{step}"

    def add(self, step: int, **fields: Any) -> None:
        with self.path.open("ab") as file:
            file.write(_lines([{"version": VERSION, "step": step} | fields]))

    def by_step(self) -> dict[int, Reading]:
        steps: dict[int, Reading] = {}
        for line in self.path.read_bytes().split(b"\n")[:-1] if self.path.exists() else ():
            reading = json.loads(line)
            steps.setdefault(reading["step"], {}).update(reading)
        return dict(sorted(steps.items()))

    def rewind(self, step: int) -> list[Reading]:
        """Forget what came after `step`, which a resumed run does again. Returns the rest."""
        kept = [reading for at, reading in self.by_step().items() if at <= step]
        write_whole(self.path, _lines(kept))
        return kept

    def progress(self) -> float:
        """The share of its steps that the run has taken."""
        if not self.path.exists():
            return 0.0
        with self.path.open("rb") as file:
            file.seek(max(0, self.path.stat().st_size - 2048))
            ends = [json.loads(line) for line in file.read().split(b"\n")[1:-1]]
        return next((end["step"] / end["max_steps"] for end in reversed(ends) if end.get("max_steps")), 0.0)


def _lines(readings: Iterable[Reading]) -> bytes:
    return "".join(json.dumps(reading) + "\n" for reading in readings).encode()
