"""The methods under comparison, and the tasks on which each runs."""

from dataclasses import dataclass, field
from typing import Any

from oppo_trl.toy.tasks import TASKS

ABLATION_TASK = "columns-hard"
GROUP_SIZE = 8
MISLEADING = {"oracle_template": "#{decoy}"}


@dataclass(frozen=True)
class Method:
    label: str
    settings: dict[str, Any] = field(default_factory=dict)  # fields of OPPOConfig
    teacher: bool = False
    baseline: str = "grpo"  # the method that it is compared with, seed by seed
    prompts: int = 8  # a step
    steps: int = 40
    tuning_seeds: tuple[int, ...] = (100,)
    untuned: str | None = None  # this is that method again, at the baseline's learning rate


MAIN = {
    "grpo": Method("GRPO", {"credit": "outcome"}, tuning_seeds=(100, 101)),
    "oppo": Method("OPPO", tuning_seeds=(100, 101)),
    "value": Method("value", {"credit": "value"}, tuning_seeds=(100, 101)),
    "value-untuned": Method("value, at GRPO's rate", untuned="value"),
    "oppo-teacher": Method("OPPO, teacher", teacher=True),
    "value-teacher": Method("value, teacher", {"credit": "value"}, teacher=True),
    "dr-grpo": Method("Dr.GRPO", {"credit": "outcome", "variant": "dr_grpo"}),
    "dapo": Method("DAPO", {"credit": "outcome", "variant": "dapo"}),
    "oppo-dapo": Method("OPPO on DAPO", {"variant": "dapo"}),
    "evidence": Method("evidence, anchored", {"credit": "evidence"}),
    "evidence-unanchored": Method("evidence, unanchored", {"credit": "evidence", "anchor_direction": False}),
}
# The paper's "remove tracking" row is `evidence` above.
ABLATIONS = {
    "oppo-no-anchor": Method("OPPO, no anchoring", {"anchor_direction": False}),
    "oppo-no-clip": Method("OPPO, no clipping", {"evidence_clip": None}),
    "oppo-no-prior": Method("OPPO, no prior", {"prior_alpha": None}),
    "evidence-no-clip": Method("evidence, anchored, no clipping", {"credit": "evidence", "evidence_clip": None}),
    "oppo-scale": Method("OPPO, no centring", {"credit_normalization": "scale"}),
    "oppo-misled": Method("OPPO, misleading hint", MISLEADING),
    "value-misled": Method("value, misleading hint", {"credit": "value", **MISLEADING}),
    "value-dr-grpo": Method("value on Dr.GRPO", {"credit": "value", "variant": "dr_grpo"}, baseline="dr-grpo"),
    "value-dapo": Method("value on DAPO", {"credit": "value", "variant": "dapo"}, baseline="dapo"),
}
# Fewer rollouts a step make the gradient's noise, rather than the size of a step, the limit on learning.
_SMALL: dict[str, Any] = {"baseline": "grpo-small", "prompts": 2, "steps": 100}
SMALL_BATCH = {
    "grpo-small": Method("GRPO, 2 prompts a step", {"credit": "outcome"}, **_SMALL),
    "value-small": Method("value, 2 prompts a step", {"credit": "value"}, **_SMALL),
    "value-teacher-small": Method("value, teacher, 2 prompts a step", {"credit": "value"}, teacher=True, **_SMALL),
}
METHODS = MAIN | ABLATIONS | SMALL_BATCH


def cells() -> list[tuple[str, str]]:
    """Every (task, method) of the grid, the most telling first, so that an unfinished grid is of use."""
    tasks = dict.fromkeys([ABLATION_TASK, "chain", "relay", *TASKS])
    core = [(task, method) for task in tasks for method in ("grpo", "oppo", "value", "value-untuned")]
    one_task = [(ABLATION_TASK, method) for method in METHODS]
    rest = [(task, method) for task in tasks for method in MAIN]
    return list(dict.fromkeys(core + one_task + rest))
