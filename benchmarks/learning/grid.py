"""One cell of the grid: tune the learning rate on seeds of its own, then run the seeds that are reported."""

from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean

from oppo_trl.errors import InputError

from . import store
from .measures import area
from .methods import METHODS
from .store import Record

LEARNING_RATES = (2.5e-4, 5e-4, 1e-3, 2e-3, 3e-3, 4e-3, 6e-3, 8e-3)

Train = Callable[[str, str, float, int], Record]


def tune(score: Callable[[float], float], first_rate: float) -> float:
    """Climb the ladder of learning rates until one scores higher than both of its neighbours."""
    at = LEARNING_RATES.index(first_rate)
    while True:
        around = LEARNING_RATES[max(at - 1, 0) : at + 2]
        # A tie stays put, so the climb ends.
        best = max((LEARNING_RATES[at], *around), key=score)
        if best == LEARNING_RATES[at]:
            return best
        at = LEARNING_RATES.index(best)


def reported_runs(task: str, name: str, result: Train) -> list[Record]:
    """The runs that stand for a method on a task. `result` gives any run that tuning or the report asks for."""
    method = METHODS[name]
    tuned = method.baseline if method.untuned else name
    seeds = METHODS[tuned].tuning_seeds
    rate = tune(lambda rate: fmean(area(result(task, tuned, rate, seed)) for seed in seeds), method.first_rate)
    return [result(task, method.untuned or name, rate, seed) for seed in method.seeds]


def by_key(runs: Iterable[Record]) -> dict[tuple[str, str, float, int], Record]:
    return {(run["task"], run["method"], run["learning_rate"], run["seed"]): run for run in runs}


def run_cell(path: Path, task: str, method: str, train: Train) -> None:
    """Add to `path` the runs of this cell that it lacks."""
    done = by_key(store.read(path))

    def result(task: str, method: str, rate: float, seed: int) -> Record:
        key = task, method, rate, seed
        if key not in done:
            run = done[key] = train(*key)
            if any(other["task"] == task and other.get("start") != run.get("start") for other in done.values()):
                raise InputError(
                    f"The runs of {task} in {path} started from another warmed-up model, so new runs would not "
                    "pair with them. Give the --models_dir that they used, or choose another --output_dir."
                )
            store.append(path, run)
            print(f"{task} {method} rate {rate:g} seed {seed}: area {area(run):.2f}", flush=True)
        return done[key]

    reported_runs(task, method, result)
