"""Several runs of one setting as one: each curve's mean, in a band from the lowest run to the highest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runs.records import rounded

Curve = dict[str, Any]  # its `steps` and `values`, and whatever names it
Costs = dict[str, dict[int, float]]  # unit: step: spent


def mean_curve(curves: Sequence[Curve]) -> Curve:
    """At every step that some run logged, over the runs that have got that far."""
    if len(curves) == 1:
        return curves[0]
    steps = sorted({step for curve in curves for step in curve["steps"]})
    table = np.array([np.interp(steps, c["steps"], c["values"], left=np.nan, right=np.nan) for c in curves])
    lines = {"values": np.nanmean(table, axis=0), "low": np.nanmin(table, axis=0), "high": np.nanmax(table, axis=0)}
    return curves[0] | {"steps": steps} | {name: [rounded(x) for x in line] for name, line in lines.items()}


def mean_curves(runs: Sequence[Sequence[Curve]]) -> list[Curve]:
    by_name: dict[str, list[Curve]] = {}
    for curve in (curve for curves in runs for curve in curves):
        by_name.setdefault(curve["name"], []).append(curve)
    return list(map(mean_curve, by_name.values()))


def mean_costs(runs: Sequence[Mapping[str, Mapping[int, float]]], steps: Sequence[int] = ()) -> Costs:
    """What the runs had spent by each of their logged steps, and by each of `steps`, in the units that all have."""
    costs = {}
    for unit in (unit for unit in runs[0] if all(unit in run for run in runs)):
        at = sorted({*steps, *(step for run in runs for step in run[unit])})
        known = [{0: 0.0, **run[unit]} for run in runs]
        table = np.array([np.interp([0, *at], list(one), list(one.values()), right=np.nan) for one in known])
        # The mean of each stretch, added up, so that the total does not jump where a run ends.
        stretches = np.ma.masked_invalid(np.diff(table)).mean(axis=0).compressed()
        costs[unit] = {step: rounded(spent, 7) or 0.0 for step, spent in zip(at, stretches.cumsum(), strict=False)}
    return costs
