"""The runs as one table. A seed fixes the problems and their order, so each run is set against GRPO's of its seed."""

from collections import defaultdict
from statistics import mean

from ..learning.measures import interval
from ..learning.store import Record

Cell = dict[int, Record]  # by seed
NAMES = ["task", "method", "rate", "seeds", "half", "end", "half over GRPO", "end over GRPO", "accuracy", "seconds"]


def score(run: Record, check: int = -1) -> float:
    return 100 * run["checks"][check]["score"]


def with_interval(values: list[float], sign: str = "") -> str:
    """The mean over seeds, with its 95% t interval if there are several."""
    if len(values) < 2:
        return "".join(f"{value:{sign}z.1f}" for value in values)
    return f"{mean(values):{sign}z.1f} ± {interval(values)[1]:.1f}"


def best(cells: list[Cell]) -> Cell:
    """Of one method's rates, the one that ends highest on the seeds that all of them have."""
    return max(cells, key=lambda c: sum(score(c[seed]) for seed in c if all(seed in x for x in cells)), default={})


def accuracy(runs: list[Record]) -> str:
    """That of the unaided responses, in the first half of the steps and in the second."""
    curves = [run["reward"] for run in runs if "reward" in run]
    halves = [(mean(curve[: len(curve) // 2]), mean(curve[len(curve) // 2 :])) for curve in curves]
    return " → ".join(f"{100 * mean(half):.1f}" for half in zip(*halves, strict=True))


def table(runs: list[Record]) -> str:
    """Both gains are over the end of GRPO at its best rate."""
    cells: dict[tuple[str, bool, str, float], Cell] = defaultdict(dict)
    for run in runs:
        cells[run["task"], run["method"] != "grpo", run["method"], run["learning_rate"]][run["seed"]] = run
    rows = [NAMES, ["---"] * len(NAMES)]
    for (task, rival, method, rate), cell in sorted(cells.items()):
        grpo, found = best([other for key, other in cells.items() if key[:2] == (task, False)]), list(cell.values())
        paired = [seed for seed in cell if rival and seed in grpo]
        figures = [
            *(with_interval([score(run, check) for run in found]) for check in range(2)),
            *(with_interval([score(cell[s], check) - score(grpo[s]) for s in paired], "+") for check in range(2)),
            accuracy(found),
            f"{mean(run['checks'][-1]['seconds'] for run in found):.0f}",
        ]
        rows.append([f"{task} ({100 * found[0]['start']:.1f})", method, f"{rate:g}", str(len(found)), *figures])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
