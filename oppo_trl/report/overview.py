"""The top of a run's page: what was trained and how, its success rate and its curves, beside a baseline's."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from ..errors import InputError
from ..runs.curves import COMPARED_CURVES, SUCCESS, read_costs, read_curves, reward_functions
from ..runs.provenance import saved_settings
from ..runs.records import Record
from .bands import Curve, mean_costs, mean_curves

_RULES = {
    "oppo": "oppo (the paper's)",
    "value": "value (GRPO, plus the oracle's blame)",
    "evidence": "evidence (no value tracking)",
    "distill": "distill (GRPO, plus the teacher over the policy)",
    "outcome": "outcome (plain GRPO)",
}

_BY_SEED = ("seed", "data_seed", "problems")  # the seed shuffles a problem's choices

Folders = str | Path | Sequence[str | Path]  # one run, or the runs of one setting


def as_folders(runs: Folders | None) -> list[Path]:
    listed = [] if runs is None else [runs] if isinstance(runs, str | os.PathLike) else runs
    folders = [Path(run).expanduser() for run in listed]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the output_dir of a training run.")
    return list({folder.resolve(): folder for folder in folders}.values())


def run_overview(run: Folders, baseline: Folders | None = None) -> dict[str, Any]:
    """`facts` to name the run by, `runs` with the curves of each side, and `notes` on what is missing."""
    sides = [as_folders(run), *filter(None, [as_folders(baseline)])]
    settings, notes = saved_settings(sides[0][0]), []
    several = any(len(folders) > 1 for folders in sides)
    runs: list[dict[str, Any]] = []
    for folders, name in zip(sides, _distinct_names(sides), strict=True):
        saved = [saved_settings(folder) for folder in folders]
        named = saved[0].get("success_reward") or settings.get("success_reward")
        curves = [read_curves(folder, named) for folder in folders]
        if not all(curves) and (runs or len(folders) > 1):
            bare = folders[curves.index([])]
            raise InputError(f"{bare} has no trainer_state.json with metrics. Give a run that has saved a checkpoint.")
        name += f" ({_method(saved[0])})" if "credit" in saved[0] else ""
        if mixed := [
            key for key in saved[0] if key not in _BY_SEED and any(s.get(key) != saved[0][key] for s in saved)
        ]:
            notes.append(f"The runs of {name} differ in more than their seed: {', '.join(mixed[:5])}.")
        if len({max(curve["steps"][-1] for curve in one) for one in curves if one}) > 1:
            notes.append(f"The runs of {name} end at different steps. Each mean is of those that got that far.")
        means = mean_curves(curves)
        for curve in means:  # what the baseline alone has is folded away
            curve["main"] = (curve["main"] and not runs) or (several and curve["name"] in COMPARED_CURVES)
        costs = mean_costs(list(map(read_costs, folders)))
        runs.append({"name": name, "count": len(folders), "baseline": bool(runs), "curves": means, "costs": costs})
        if means and not _success(runs[-1]):
            notes.append(f"{name} logged no success rate, and no reward of its own surely means right or wrong.")
    _add_headlines(runs)
    return {"facts": _facts(sides[0][0], settings), "runs": runs, "notes": notes}


def _success(run: dict[str, Any]) -> Curve | None:
    return next((curve for curve in run["curves"] if curve["name"] == SUCCESS), None)


def _add_headlines(runs: list[dict[str, Any]]) -> None:
    """Give each its `success` by steps, and `success_by` each cost, up to where the one that spent less ends."""
    for run in runs:
        run |= {"success": None, "success_by": {}}
    for unit in ("steps", *(unit for unit in runs[0]["costs"] if all(unit in run["costs"] for run in runs))):
        courses = []  # each run that has one, and its (spent, success rate) points
        for run in runs:
            curve = _success(run) or {"steps": [], "values": []}
            spent = curve["steps"] if unit == "steps" else map(run["costs"][unit].get, curve["steps"])
            if points := [point for point in zip(spent, curve["values"], strict=True) if point[0] is not None]:
                courses.append((run, points))
        budget = min((points[-1][0] for _, points in courses), default=0)
        for run, points in courses:
            # Means over the first and the last tenth of the entries, since one step alone is mostly noise.
            values = [value for spent, value in points if spent <= budget] or [points[0][1]]
            size = max(1, len(values) // 10)
            found = {"start": fmean(values[:size]) if len(values) > 1 else None, "end": fmean(values[-size:])}
            found[unit] = max(budget, points[0][0])
            if unit == "steps":
                run["success"] = found
            else:
                run["success_by"][unit] = found


def describe_records(record: Record) -> dict[str, str]:
    """The facts that a record holds, for a run that has saved no settings yet, or for samples."""
    facts = {"Model": record.get("model"), "Rule": _RULES.get(record.get("rule", ""), record.get("rule"))}
    return {name: str(text) for name, text in facts.items() if text}


def with_record(facts: dict[str, str], record: Record) -> dict[str, str]:
    """`facts`, completed and corrected by one of the run's records."""
    facts = facts | {
        name: text for name, text in describe_records(record).items() if name == "Rule" or name not in facts
    }
    fixed_words = re.split(r"\{.*?\}", facts.get("Hint", ""))
    if record.get("hint") and not all(words.strip() in record["hint"] for words in fixed_words):
        facts["Hint"] = "from hint_func"  # which leaves the template unused
    source = record.get("source", "hint")
    unused = {"none": ("Oracle", "Hint"), "teacher": () if record.get("hint") else ("Hint",)}.get(source, ())
    return {name: text for name, text in facts.items() if name not in unused}


def _facts(run: Path, settings: dict[str, Any]) -> dict[str, str]:
    facts = describe_records({"model": settings.get("model_name_or_path"), "rule": _rule(settings)})
    if _rule(settings) not in (None, "outcome"):
        teacher = settings.get("teacher_model_name_or_path") or settings.get("teacher_server_url")
        facts["Teacher" if _rule(settings) == "distill" else "Oracle"] = str(teacher or "the model itself")
        facts["Hint"] = (
            "from hint_func" if settings.get("hint_func") else str(settings.get("oracle_template") or "none")
        )
    if settings.get("restart_from"):
        facts["Restarts from"] = str(settings["restart_from"])
    if settings.get("imitate_from"):
        facts["Imitates"] = str(settings["imitate_from"])
    if settings.get("step_reward_func"):
        facts["Step rewards"] = str(settings["step_reward_func"])
    if functions := reward_functions(run):
        facts["Rewards" if len(functions) > 1 else "Reward"] = ", ".join(functions)
    return facts


def _rule(settings: dict[str, Any]) -> str | None:
    return settings.get("credit_rule") or settings.get("credit")  # a rule that a script passes is in the first alone


def _method(settings: dict[str, Any]) -> str:
    variant = {"grpo": "GRPO", "dr_grpo": "Dr. GRPO", "dapo": "DAPO"}.get(settings.get("variant", "grpo"), "GRPO")
    if _rule(settings) == "outcome":
        return variant
    return f"credit={_rule(settings)}" + ("" if variant == "GRPO" else f", {variant}")


def _distinct_names(sides: list[list[Path]]) -> list[str]:
    """Each side's name, with as much of its path as tells it from the other. Several runs make a pattern."""
    paths = []
    for folders in sides:
        parts = zip(*(folder.resolve().parts for folder in folders), strict=False)
        paths.append(
            Path(*(names[0] if len(set(names)) == 1 else f"{os.path.commonprefix(names)}*" for names in parts))
        )
    if len({path.name for path in paths}) == len(set(paths)):
        return [path.name for path in paths]
    return [str(path.relative_to(os.path.commonpath(paths))) for path in paths]
