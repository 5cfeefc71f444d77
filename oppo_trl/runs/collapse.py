"""The warning that a run's success rate has fallen well below where it was, and has stayed there."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from transformers import TrainerCallback

from .curves import SUCCESS
from .folder import RunFolder, find_damage

logger = logging.getLogger(__name__)

SHARE = 2 / 3  # of the earlier rate, below which a run has collapsed
LEAST_ENTRIES, LEAST_STEPS = 3, 5  # for which it must have stayed there
# Standard errors of the fall. It is measured from the best of many stretches, and looked for at every log.
SURENESS = 5.0
DOUBT = 4  # imagined entries of the widest spread, since a short log can look smooth by luck


@dataclass(frozen=True)
class Collapse:
    was: float
    now: float
    last_good_step: int


def find_collapse(steps: Sequence[int], rates: Sequence[float], prompts: float, group_size: int) -> Collapse | None:
    """Whether a log ends in a collapse. `rates` are means since the entry before, and a step has `prompts` groups."""
    at, rate = np.array(steps), np.array(rates)
    groups = prompts * np.diff(at, prepend=0)
    if len(rate) < 2 * LEAST_ENTRIES:
        return None
    spread = _spread(rate, groups, group_size)
    right, drawn = (np.concatenate([[0], x.cumsum()]) for x in (rate * groups, groups))
    for length in np.unique(np.geomspace(LEAST_ENTRIES, len(rate) - LEAST_ENTRIES, 8).round().astype(int)):
        sizes = drawn[length:] - drawn[:-length]
        means = (right[length:] - right[:-length]) / sizes  # of each stretch of `length` entries
        best = means[:-LEAST_ENTRIES].argmax()
        was = means[best]
        # The good steps end where the run is furthest ahead of one that stayed at the level of a collapse.
        end = best + ((rate - SHARE * was) * groups)[best:].cumsum().argmax() + 1
        if len(rate) - end < LEAST_ENTRIES or at[-1] - at[end - 1] < LEAST_STEPS:
            continue
        now = (right[-1] - right[end]) / (drawn[-1] - drawn[end])
        pooled = (was + now) / 2
        noise = np.sqrt(spread * pooled * (1 - pooled) * (1 / sizes[best] + 1 / (drawn[-1] - drawn[end])))
        if rate[-LEAST_ENTRIES:].mean() < SHARE * was and was - now > SURENESS * noise:
            return Collapse(float(was), float(now), int(at[end - 1]))
    return None


def _spread(rate: np.ndarray, groups: np.ndarray, group_size: int) -> float:
    """The variance of a group's success rate, as a share of one response's: from 1 / `group_size` to 1."""
    middle = (rate[1:] + rate[:-1]) / 2
    expected = (middle * (1 - middle) * (1 / groups[1:] + 1 / groups[:-1])).sum()
    # The largest change between entries may be the fall itself.
    seen = np.clip(np.sort(np.diff(rate) ** 2)[:-1].sum() / max(expected, 1e-12), 1 / group_size, 1)
    return float((len(rate) * seen + DOUBT) / (len(rate) + DOUBT))


class CollapseWarning(TrainerCallback):
    """Warns once, and again only if the run recovers and then collapses anew."""

    warned_at = -1

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if not state.is_world_process_zero or (logs or {}).get(SUCCESS) is None:
            return
        logged = {entry["step"]: entry[SUCCESS] for entry in state.log_history if 0 <= _rate(entry) <= 1}
        responses = args.generation_batch_size * args.gradient_accumulation_steps / args.steps_per_generation
        prompts = responses / args.num_iterations / args.num_generations
        found = find_collapse(list(logged), list(logged.values()), prompts, args.num_generations)
        if found and found.last_good_step > self.warned_at:
            self.warned_at = state.global_step
            logger.warning(
                "The success rate has fallen from %.0f%% to %.0f%% since step %d, and has stayed there: the run has "
                "probably collapsed. %s A lower learning_rate often prevents this.",
                *(100 * found.was, 100 * found.now, found.last_good_step),
                _last_good_checkpoint(args, found.last_good_step),
            )


def _rate(entry: dict[str, Any]) -> float:
    return np.nan if entry.get(SUCCESS) is None or not entry["step"] else entry[SUCCESS]


def _last_good_checkpoint(args: Any, step: int) -> str:
    checkpoints = RunFolder(args.output_dir).checkpoints()
    # The responses of a step come from the weights of the step before.
    good = [path for saved, path in checkpoints.items() if saved < step and find_damage(path) is None]
    if good:
        urgent = " Copy it now, or save_total_limit deletes it." if args.save_total_limit else ""
        return f"The last good checkpoint is {good[-1]}.{urgent}"
    fix = "raise save_total_limit" if checkpoints and args.save_total_limit else "save more often (save_steps)"
    return f"There is no checkpoint from before that: next time, {fix}."
