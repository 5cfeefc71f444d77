"""One cell of the grid: tune the learning rate on seeds of its own, then run the seeds that are reported."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean

from . import store
from .measures import area
from .methods import METHODS
from .store import Record

REPORTED_SEEDS = (0, 1, 2, 3, 4)
LEARNING_RATES = (2.5e-4, 5e-4, 1e-3, 2e-3, 3e-3, 4e-3, 6e-3)
FIRST_RATE = 3e-3

Train = Callable[[str, str, float, int], Record]


def tune(score: Callable[[float], float]) -> float:
    """Climb the ladder of learning rates until one scores higher than both of its neighbours."""
    at = LEARNING_RATES.index(FIRST_RATE)
    while True:
        around = LEARNING_RATES[max(at - 1, 0) : at + 2]
        # A tie stays put, so the climb ends.
        best = max((LEARNING_RATES[at], *around), key=score)
        if best == LEARNING_RATES[at]:
            return best
        at = LEARNING_RATES.index(best)


def run_cell(path: Path, task: str, method: str, train: Train) -> None:
    """Add to `path` the runs of this cell that it lacks."""
    done = {(r["learning_rate"], r["seed"]): r for r in store.read(path) if (r["task"], r["method"]) == (task, method)}

    def result(rate: float, seed: int) -> Record:
        if (rate, seed) not in done:
            run = done[rate, seed] = train(task, method, rate, seed)
            store.append(path, run)
            print(
                f"{task} {method} rate {rate:g} seed {seed}: area {area(run):.2f} final {run['final']:.2f}", flush=True
            )
        return done[rate, seed]

    best = tune(lambda rate: fmean(area(result(rate, seed)) for seed in METHODS[method].tuning_seeds))
    for seed in REPORTED_SEEDS:
        result(best, seed)
