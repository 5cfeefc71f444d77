"""The top of a run's page: what was trained and how, its success rate and its curves, beside a baseline's."""

import os
import re
from pathlib import Path
from statistics import fmean
from typing import Any

from ..errors import InputError
from ..runs.curves import SUCCESS, read_costs, read_curves, reward_functions
from ..runs.provenance import saved_settings
from ..runs.records import Record

_RULES = {
    "oppo": "oppo (the paper's)",
    "value": "value (GRPO, plus the oracle's blame)",
    "evidence": "evidence (no value tracking)",
    "outcome": "outcome (plain GRPO)",
}


def run_overview(run: Path, baseline: Path | None = None) -> dict[str, Any]:
    """`facts` to name the run by, `runs` with the curves of each, and `notes` on what is missing."""
    folders = [run] if baseline is None else [run, baseline]
    settings = [saved_settings(folder) for folder in folders]
    runs: list[dict[str, Any]] = [
        {
            "name": name + (f" ({_method(chosen)})" if "credit" in chosen else ""),
            "curves": read_curves(folder, chosen.get("success_reward") or settings[0].get("success_reward")),
            "costs": read_costs(folder),
        }
        for folder, name, chosen in zip(folders, _distinct_names(folders), settings, strict=True)
    ]
    if baseline is not None and not runs[1]["curves"]:
        raise InputError(f"{baseline} has no trainer_state.json with metrics. Give a run that has saved a checkpoint.")
    successes = [next((curve for curve in one["curves"] if curve["name"] == SUCCESS), None) for one in runs]
    # Runs of different lengths are compared where the shorter one ends, if the other has logged by then.
    last = min((curve["steps"][-1] for curve in successes if curve), default=0)
    notes = []
    for one, curve in zip(runs, successes, strict=True):
        one["success"] = curve and _start_and_end(curve, max(last, curve["steps"][0]))
        if one["curves"] and not curve:
            notes.append(f"{one['name']} logged no success rate, and no reward of its own surely means right or wrong.")
    return {"facts": _facts(run, settings[0]), "runs": runs, "notes": notes}


def describe_records(record: Record) -> dict[str, str]:
    """The facts that a record holds, for a run that has saved no settings yet, or for samples."""
    facts = {"Model": record.get("model"), "Rule": _RULES.get(record.get("rule", ""), record.get("rule"))}
    return {name: str(text) for name, text in facts.items() if text}


def with_record(facts: dict[str, str], record: Record) -> dict[str, str]:
    """`facts`, completed and corrected by one of the run's records."""
    facts = describe_records(record) | facts
    fixed_words = re.split(r"\{.*?\}", facts.get("Hint", ""))
    if record.get("hint") and not all(words.strip() in record["hint"] for words in fixed_words):
        facts["Hint"] = "from hint_func"  # which leaves the template unused
    return facts


def _facts(run: Path, settings: dict[str, Any]) -> dict[str, str]:
    facts = describe_records({"model": settings.get("model_name_or_path"), "rule": settings.get("credit")})
    if settings.get("credit", "outcome") != "outcome":
        facts["Oracle"] = str(settings.get("teacher_model_name_or_path") or "the model itself")
        facts["Hint"] = str(settings.get("oracle_template"))
    if settings.get("restart_from"):
        facts["Restarts from"] = str(settings["restart_from"])
    if settings.get("imitate_from"):
        facts["Imitates"] = str(settings["imitate_from"])
    if functions := reward_functions(run):
        facts["Rewards" if len(functions) > 1 else "Reward"] = ", ".join(functions)
    return facts


def _method(settings: dict[str, Any]) -> str:
    variant = {"grpo": "GRPO", "dr_grpo": "Dr. GRPO", "dapo": "DAPO"}.get(settings.get("variant", "grpo"), "GRPO")
    if settings["credit"] == "outcome":
        return variant
    return f"credit={settings['credit']}" + ("" if variant == "GRPO" else f", {variant}")


def _distinct_names(folders: list[Path]) -> list[str]:
    """Each folder's name, with as much of its path as tells it from the other."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(set(paths)):
        return [path.name for path in paths]
    return [str(path.relative_to(os.path.commonpath(paths))) for path in paths]


def _start_and_end(curve: dict[str, Any], last: int) -> dict[str, Any]:
    """Means over the first and the last tenth of the entries up to step `last`: one step alone is mostly noise."""
    points = [(step, value) for step, value in zip(curve["steps"], curve["values"], strict=True) if step <= last]
    values, size = [value for _, value in points], max(1, len(points) // 10)
    start = fmean(values[:size]) if len(values) > 1 else None
    return {"start": start, "end": fmean(values[-size:]), "steps": points[-1][0]}
