"""The results as Markdown tables."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import product
from statistics import median

from oppo_trl.toy.tasks import TASKS

from .grid import by_key, reported_runs
from .measures import area, collapsed, cost_to_target, interval
from .methods import ABLATION_TASK, ABLATIONS, ALTERNATIVES, MAIN, METHODS, SMALL_BATCH, SMALL_BATCH_TASKS, STRESS
from .store import Record

Cells = dict[tuple[str, str], list[Record]]  # (task, method): its reported runs, in the order of their seeds


def finished_cells(runs: Iterable[Record]) -> Cells:
    done, cells = by_key(runs), {}
    for task, method in product(TASKS, METHODS):
        with suppress(KeyError):  # a run is still to come
            cells[task, method] = reported_runs(task, method, lambda *key: done[key])
    return cells


def tables(cells: Cells, analyses: Sequence[Record]) -> dict[str, str]:
    return {
        "gain": _by_task(cells, [name for name in MAIN if name != "grpo"], _gain),
        "savings": _by_task(cells, ["oppo", "value", "value-untuned", "value-teacher"], _savings),
        "ablations": _in_full(cells, [(ABLATION_TASK, name) for name in ABLATIONS]),
        "stress": _in_full(cells, [(ABLATION_TASK, name) for name in STRESS]),
        "alternatives": _in_full(cells, [(ABLATION_TASK, name) for name in ("value", *ALTERNATIVES)]),
        "small-batch": _in_full(cells, list(product(SMALL_BATCH_TASKS, SMALL_BATCH))),
        "correlation": _analysis(analyses, "{correlation:z.2f}"),
        "gradient": _analysis(analyses, "{cosine:z.2f} / {noise:.1f}"),
        "runs": _in_full(cells, [(task, name) for task in TASKS for name in MAIN]),
    }


def _gain(cells: Cells, task: str, method: str) -> str:
    """The gain in area over the baseline, paired by seed; bold where the interval leaves out 0.

    Each † is a run of the method that collapsed, and each ‡ one of the baseline.
    """
    if method == METHODS[method].baseline or not (pairs := _pairs(cells, task, method)):
        return ""
    mean, half = interval([100 * (area(run) - area(baseline)) for run, baseline in pairs])
    text = f"{mean:+z.1f} ± {half:.1f}"
    own, other = (sum(map(collapsed, side)) for side in zip(*pairs, strict=True))
    return (f"**{text}**" if abs(mean) > half else text) + (f" {'†' * own}{'‡' * other}" if own or other else "")


def _savings(cells: Cells, task: str, method: str) -> str:
    """Median rollouts and seconds to the target, as multiples of the baseline's."""
    if not (pairs := _pairs(cells, task, method)):
        return ""
    sides = list(zip(*pairs, strict=True))
    medians = [[median(cost_to_target(run, unit) for run in side) for side in sides] for unit in _UNITS]
    if math.inf in medians[0]:
        return "missed" if medians[0][0] == math.inf else "baseline missed"
    return " / ".join(f"{own / baseline:.2f}" for own, baseline in medians)


_UNITS = {"rollouts": ",.0f", "seconds": ".1f"}


def _pairs(cells: Cells, task: str, method: str) -> list[tuple[Record, Record]]:
    return list(zip(cells.get((task, method), []), cells.get((task, METHODS[method].baseline), []), strict=False))


def _by_task(cells: Cells, methods: Sequence[str], entry: Callable[[Cells, str, str], str]) -> str:
    rows = [[METHODS[name].label, *(entry(cells, task, name) or "not run" for task in TASKS)] for name in methods]
    return _markdown(["", *TASKS], rows)


def _in_full(cells: Cells, keys: Sequence[tuple[str, str]]) -> str:
    rows = []
    for task, method in filter(cells.__contains__, keys):
        runs = cells[task, method]
        scores = [_spread([100 * score(run) for run in runs], ".1f") for score in (lambda run: run["final"], area)]
        costs = [_spread([cost_to_target(run, unit) for run in runs], style) for unit, style in _UNITS.items()]
        rate = f"{runs[0]['learning_rate']:g}"
        rows.append([task, METHODS[method].label, rate, *scores, _gain(cells, task, method), *costs])
    return _markdown(["task", "method", "rate", "final %", "area %", "gain", *_UNITS], rows)


def _spread(values: Sequence[float], style: str) -> str:
    if missed := sum(map(math.isinf, values)):
        middle = median(values)
        return f"{missed} missed" + ("" if math.isinf(middle) else f"; median {middle:{style}}")
    mean, half = interval(values)
    return f"{mean:{style}} ± {half:{style}}"


def _analysis(analyses: Sequence[Record], entry: str) -> str:
    by_task = {record["task"]: record["rules"] for record in analyses}
    tasks = [task for task in TASKS if task in by_task]
    rules = by_task[tasks[0]] if tasks else []
    rows = [[METHODS[rule].label, *(entry.format(**by_task[task][rule]) for task in tasks)] for rule in rules]
    return _markdown(["", *tasks], rows)


def _markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
