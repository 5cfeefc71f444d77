"""pass@k and 95% intervals: over problems for one model, and over seeds and problems together for a method.

Samples of one problem are not independent, so a sample is never the unit of an interval.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb
from statistics import NormalDist
from typing import Any

import numpy as np

CONFIDENCE = 0.95
Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
# If half of all runs collapse, two against two are split cleanly one time in eight. No interval can allow for that.
LEAST_SEEDS = 3
MOST_SEEDS = 100  # that advice ever names

# One (runs, problems) table of scores in [0, 1] for each data set. The sets weigh the same, whatever their sizes.
RunScores = Sequence[np.ndarray]


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """The chance that k of a problem's samples, drawn without replacement, hold a correct one."""
    return 1 - comb(samples - correct, k) / comb(samples, k)


def reported_ks(samples: int) -> list[int]:
    """The powers of two up to `samples`, and `samples` itself."""
    return sorted({samples, *(1 << power for power in range(samples.bit_length()))})


def mean_score(scores: Sequence[float], sizes: Sequence[int] | None = None) -> Estimate:
    """The mean of per-problem scores in [0, 1], weighted by `sizes`. For 0/1 scores this is Agresti and Coull's."""
    weights = np.ones(len(scores)) if sizes is None else np.divide(sizes, np.mean(sizes))
    return _estimate(scores, weights, imagined={0.0: Z**2 / 2, 1.0: Z**2 / 2})


def paired_difference(before: Sequence[float], after: Sequence[float]) -> Estimate:
    """The mean of after - before over the same problems. For 0/1 scores this is Agresti and Min's."""
    return _estimate(
        np.subtract(after, before).tolist(), np.ones(len(before)), imagined={-1.0: 0.5, 0.0: 1.0, 1.0: 0.5}
    )


def _estimate(values: Sequence[float], weights: np.ndarray, imagined: dict[float, float]) -> Estimate:
    """A normal interval, after adding a few imagined problems (value: how many) at the ends of the range.

    Thirty problems often miss a rare kind altogether. A t or bootstrap interval then comes out far too narrow, and
    has no width at all when every problem scores the same.
    """
    points = np.array([*values, *imagined])
    counts = np.array([*np.ones(len(values)), *imagined.values()])
    sizes = np.array([*weights, *np.ones(len(imagined))])
    total = counts @ sizes
    centre = counts @ (sizes * points) / total
    margin = Z * np.sqrt(counts @ (sizes * (points - centre)) ** 2) / total
    value = float(np.average(values, weights=weights))
    low, high = np.clip([min(value, centre - margin), max(value, centre + margin)], min(imagined), max(imagined))
    return Estimate(value, float(low), float(high))


@dataclass(frozen=True)
class Gain:
    """How far one method's mean lies above another's. With too few runs on a side there is no interval."""

    value: float
    low: float | None
    high: float | None
    # If the interval holds 0: the runs a side at which it no longer would, were the gap to stay. None: too many.
    seeds_needed: int | None = None

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None or self.low <= 0 <= self.high:
            return "unclear"
        return "better" if self.low > 0 else "worse"

    def interval(self) -> dict[str, float | None]:
        return {"value": self.value, "low": self.low, "high": self.high}

    def judged(self) -> dict[str, Any]:
        """As `sweep.json` and `compare --json` hold it."""
        return {"verdict": self.verdict, "difference": self.interval(), "seeds_needed": self.seeds_needed}


def run_means(scores: RunScores) -> np.ndarray:
    """(runs,): each run's score, as the mean of its sets' means."""
    return np.mean([table.mean(axis=1) for table in scores], axis=0)


def mean_over_runs(scores: RunScores) -> Gain:
    """A method's score, as its gain over nothing, with an interval for other seeds and other problems."""
    value = float(run_means(scores).mean())
    if len(scores[0]) < LEAST_SEEDS:
        return Gain(value, None, None)
    margin = _Chance([scores], [table.mean(axis=0) for table in scores]).margin([len(scores[0])])
    return Gain(value, max(value - margin, 0.0), min(value + margin, 1.0))


def gain_over_runs(before: RunScores, after: RunScores) -> Gain:
    """The gain of one method over another on the same problems, with an interval for other seeds and other problems.

    Runs are not paired by seed, since two methods soon sample different responses. Where runs of one seed do stay
    alike, the interval errs on the wide side.
    """
    value = float(run_means(after).mean() - run_means(before).mean())
    runs = [len(before[0]), len(after[0])]
    if min(runs) < LEAST_SEEDS:
        return Gain(value, None, None, seeds_needed=LEAST_SEEDS)
    chance = _Chance([before, after], [b.mean(axis=0) - a.mean(axis=0) for a, b in zip(before, after, strict=True)])
    margin, needed = chance.margin(runs), None
    if margin >= abs(value):
        counts = range(min(runs) + 1, MOST_SEEDS + 1)
        first = bisect_left(counts, True, key=lambda n: chance.margin([max(n, had) for had in runs]) < abs(value))
        needed = next(iter(counts[first:]), None)
    return Gain(value, max(value - margin, -1.0), min(value + margin, 1.0), needed)


class _Chance:
    """The variance of a mean over crossed runs and problems, split into what more runs shrink and what they do not."""

    def __init__(self, sides: Sequence[RunScores], by_problem: Sequence[np.ndarray]) -> None:
        noise = [self._noise(side) for side in sides]
        # A few runs often agree by luck. They cannot truly vary by less than their own samples do.
        self.of_run = np.maximum([run_means(side).var(ddof=1) for side in sides], noise)
        # A set of one score is a mean whose problems are not known.
        sets = [values for values in by_problem if len(values) > 1]
        observed = sum(values.var(ddof=1) / len(values) for values in sets) / len(by_problem) ** 2
        # That noise is in the spread of the problems too, and is counted once.
        of_problems = max(0.0, observed - sum(n / len(side[0]) for n, side in zip(noise, sides, strict=True)))
        # As in `_estimate`: one imagined problem of a kind that the set has missed.
        self.of_problems = of_problems + sum((len(values) + 2) ** -2 for values in sets) / len(by_problem) ** 2
        self.problem_freedom = min((len(values) - 1 for values in sets), default=1)

    @staticmethod
    def _noise(scores: RunScores) -> float:
        """The variance of a run's mean that is neither the run's quality nor the problems' difficulty."""
        total = 0.0
        for table in scores:
            runs, problems = table.shape
            if problems > 1:
                rest = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
                total += (rest**2).sum() / ((runs - 1) * (problems - 1)) / problems
        return total / len(scores) ** 2

    def margin(self, runs: Sequence[int]) -> float:
        """Half of the interval with so many runs on each side: Welch's for the runs, joined with the problems' own.

        One t for both would borrow the problems' many degrees of freedom whenever the runs happened to agree.
        """
        from scipy.special import stdtrit

        parts, level = self.of_run / runs, (1 + CONFIDENCE) / 2
        welch = parts.sum() ** 2 / (parts**2 / np.subtract(runs, 1)).sum() if parts.any() else min(runs) - 1
        # Halfway to the smaller side's own, since Welch's alone errs too often when runs are few.
        quantiles = stdtrit([(welch + min(runs) - 1) / 2, self.problem_freedom], level)
        return float(np.sqrt(quantiles**2 @ [parts.sum(), self.of_problems]))
