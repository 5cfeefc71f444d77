"""A run's training curves, read from the `trainer_state.json` that transformers saves."""

import json
import logging
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .records import rounded

logger = logging.getLogger(__name__)

SUCCESS = "oppo/success_rate"
# metric: title. These stand on top of the page; the others are folded away.
MAIN_CURVES = {
    SUCCESS: "Success rate",
    f"eval_{SUCCESS}": "Held-out success rate",
    "reward": "Reward",
    "entropy": "Entropy",
    "completions/mean_length": "Response length",
}
OTHER_CURVES = {
    "clip_ratio/region_mean": "Clip rate: policy ratio",
    "oppo/evidence_clipped": "Clip rate: evidence",
    "completions/clipped_ratio": "Responses cut off",
    "grad_norm": "Gradient norm",
    "kl": "KL from the reference",
}
# What a sweep keeps of each run's log, and a page of several runs puts on top.
COMPARED_CURVES = (SUCCESS, "entropy", "clip_ratio/region_mean", "oppo/evidence_clipped", "completions/mean_length")
OTHER_PREFIXES = ("oppo/", "restart/", "imitation/", "rewards/", "eval_reward")
# Rewards that are known to say right or wrong, and nothing else.
RIGHT_OR_WRONG = ("answer_reward", "accuracy_reward", "reasoning_accuracy_reward")

Series = dict[str, dict[int, float]]  # metric: step: value


def read_curves(run: Path, success_reward: str | None = None) -> list[dict[str, Any]]:
    """Each curve's `name`, `title`, `steps` and `values`, and whether it is `main`. Empty if no state is saved.

    Where the run logged no success rate, as stock GRPO does not, a reward of 0 or 1 stands in: `success_reward`, if
    it is one of the run's.
    """
    series = _read_series(run)
    functions = _functions(series)
    if SUCCESS not in series and (name := _right_or_wrong(series, success_reward)):
        for prefix in ("", "eval_"):
            if means := series.get(f"{prefix}rewards/{name}/mean"):
                series[prefix + SUCCESS] = means
    main = dict(MAIN_CURVES)
    if len(functions) > 1:
        rewards = {"reward": "Total reward"} | {f"rewards/{name}/mean": f"Reward: {name}" for name in functions}
        successes = {name: title for name, title in main.items() if name.endswith(SUCCESS)}
        main = successes | rewards | {name: title for name, title in main.items() if name != "reward"}
    titles = main | OTHER_CURVES
    if series.get("reward") == series.get(SUCCESS):
        del main["reward"]
    others = sorted(name for name in series.keys() - titles.keys() if name.startswith(OTHER_PREFIXES))
    return [
        {
            "name": name,
            "title": titles.get(name, name),
            "main": name in main,
            "steps": list(series[name]),
            "values": list(series[name].values()),
        }
        for name in [*titles, *others]
        if name in series
    ]


def success_in(logs: Mapping[str, Any]) -> dict[str, float]:
    """The success rate of one entry of a log, under our name for it. Empty if the entry does not tell."""
    names = (SUCCESS, *(f"rewards/{name}/mean" for name in RIGHT_OR_WRONG))
    return next(({SUCCESS: logs[name]} for name in names if logs.get(name) is not None), {})


def read_costs(run: Path) -> dict[str, dict[int, float]]:
    """What the run had spent by each logged step, in `tokens` and in `minutes`, as far as it logged them."""
    series = _read_series(run)
    minutes: dict[int, float] = {}
    before, total = 0, 0.0
    for step, seconds in series.get("step_time", {}).items():  # a mean over the steps since the last entry
        total += seconds * (step - before) / 60
        minutes[step], before = round(total, 5), step
    return {name: spent for name, spent in {"tokens": series.get("num_tokens"), "minutes": minutes}.items() if spent}


def reward_functions(run: Path) -> list[str]:
    """The names that the run logged its rewards under."""
    return _functions(_read_series(run))


def _functions(series: Series) -> list[str]:
    return [match[1] for name in series if (match := re.fullmatch(r"rewards/(.+)/mean", name))]


def _right_or_wrong(series: Series, named: str | None) -> str | None:
    functions = [name for name in _functions(series) if name != "length_penalty"]
    known = [name for name in (named, *RIGHT_OR_WRONG) if name in functions]
    if not known and len(functions) != 1:
        return None
    name = str((known or functions)[0])
    means, spreads = series[f"rewards/{name}/mean"], series.get(f"rewards/{name}/std", {})
    if not all(0 <= mean <= 1 for mean in means.values()):
        return None
    # Only a reward of 0 or 1 has the variance p(1 − p). Means over steps and small batches blur that a little.
    expected = sum(math.sqrt(means[step] * (1 - means[step])) for step in spreads if step in means)
    is_binary = bool(spreads) and 0.85 * expected <= sum(spreads.values()) <= 1.2 * expected
    return name if name in RIGHT_OR_WRONG or is_binary else None


def _read_series(run: Path) -> Series:
    series: Series = {}
    for entry in _latest_history(run):
        for name, value in entry.items():
            if isinstance(value, int | float) and (finite := rounded(value)) is not None:
                series.setdefault(name, {})[entry["step"]] = finite
    return series


def _latest_history(run: Path) -> list[dict[str, Any]]:
    """The longer history of two: the run's own, saved when it ends, and its newest readable checkpoint's."""
    checkpoints = {
        int(step): path
        for path in run.glob("checkpoint-*")
        if (step := path.name.removeprefix("checkpoint-")).isdecimal()
    }
    histories = (_read_history(checkpoints[step]) for step in sorted(checkpoints, reverse=True))
    candidates = [_read_history(run), next(filter(None, histories), [])]
    return max(candidates, key=lambda history: history[-1]["step"] if history else -1)


def _read_history(folder: Path) -> list[dict[str, Any]]:
    path = folder / "trainer_state.json"
    if not path.is_file():
        return []
    try:
        return [entry | {"step": int(entry["step"])} for entry in json.loads(path.read_bytes())["log_history"]]
    except (ValueError, KeyError, TypeError) as error:
        # A run that was killed, or is saving right now, leaves half a file.
        logger.warning("%s is not a whole trainer state (%s), so its curves are left out.", path, error)
        return []
