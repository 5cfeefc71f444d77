"""`sweep.html`: a sweep's summary in the form that the page's script draws."""

from dataclasses import asdict
from typing import Any

from ..report.bands import mean_costs, mean_curve
from ..report.page import Page, sweep_page
from ..runs.curves import MAIN_CURVES, OTHER_CURVES, SUCCESS
from .summary import Summary
from .tables import notes, runs_table, tables, unit_name, verdicts

HEADLINE = "accuracy"
_TITLES = MAIN_CURVES | OTHER_CURVES | {HEADLINE: "Held-out accuracy", SUCCESS: "Success rate in training"}


def page_of(summary: Summary) -> Page:
    baseline, *others = summary["settings"]
    view = {
        "verdicts": [
            {"verdict": one["verdict"], "text": text} for one, text in zip(others, verdicts(summary), strict=True)
        ],
        "tables": list(map(asdict, tables(summary))),
        "runs": asdict(runs_table(summary)),
        "headline": HEADLINE,
    }
    sides = [_side(summary, one) | {"baseline": one is baseline} for one in summary["settings"] if one["accuracy"]]
    return sweep_page(f"against {baseline['name']}", view, sides, list(notes(summary)))


def _side(summary: Summary, setting: Summary) -> dict[str, Any]:
    points = setting["curve"]
    steps = points["evaluated_at"]
    held_out = mean_curve([{"name": HEADLINE, "steps": steps, "values": run} for run in points["accuracy_by_run"]])
    curves: list[dict[str, Any]] = [
        curve | {"title": _TITLES.get(curve["name"], curve["name"]), "main": True}
        for curve in (held_out, *setting["training_curves"])
    ]
    costs = {unit_name(summary, unit): dict(zip(steps, points[unit], strict=True)) for unit in ("tokens", "seconds")}
    logged = [step for curve in curves for step in curve["steps"]]
    return {
        "name": setting["name"],
        "count": len(setting["seeds"]),
        "curves": curves,
        "costs": mean_costs([costs], logged),
    }
