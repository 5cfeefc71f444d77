"""What is measured of a run, and intervals over seeds."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from .store import Record

TARGET = 0.7
WINDOW = 1 / 8  # of a run: 5 of 40 steps, and as many rollouts where steps are smaller


def curve(run: Record) -> np.ndarray:
    """Accuracy at each step. No problem is drawn twice, so this is accuracy on unseen problems."""
    return np.array(run["correct"]) / np.array(run["rollouts"])


def smoothed(run: Record) -> np.ndarray:
    """The curve, averaged over a centred window that narrows at the ends."""
    window = np.ones(int(WINDOW * len(run["correct"])) | 1)
    return np.convolve(curve(run), window, "same") / np.convolve(np.ones(len(run["correct"])), window, "same")


def area(run: Record) -> float:
    """The area under the curve: mean accuracy over the steps."""
    return float(curve(run).mean())


def collapsed(run: Record) -> bool:
    """Whether the run ends at less than half of the best accuracy that it had reached."""
    return bool(run["final"] < smoothed(run).max() / 2)


def cost_to_target(run: Record, unit: str) -> float:
    """The `rollouts` or `seconds` spent before the step at which the smoothed curve reaches the target, or inf."""
    reached = np.flatnonzero(smoothed(run) >= TARGET)
    return float(sum(run[unit][: reached[0]])) if len(reached) else math.inf


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and the half-width of its 95% t interval."""
    return float(np.mean(values)), float(stats.sem(values) * stats.t.ppf(0.975, len(values) - 1))
