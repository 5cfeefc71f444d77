"""The methods under comparison, and the tasks on which each runs."""

from dataclasses import dataclass, field
from typing import Any

from oppo_trl.toy.tasks import TASKS

ABLATION_TASK = "columns-hard"
HELD_OUT_TASK = "triples"
GROUP_SIZE = 8
BUDGET = 2560  # rollouts that a run trains on
MISLEADING = {"oracle_template": "#{decoy}"}


@dataclass(frozen=True)
class Method:
    label: str
    settings: dict[str, Any] = field(default_factory=dict)  # fields of OPPOConfig
    teacher: bool = False
    baseline: str = "grpo"  # the method that it is compared with, seed by seed
    prompts: int = 8  # a step
    group_size: int = GROUP_SIZE
    tuning_seeds: tuple[int, ...] = (100, 101)
    seeds: tuple[int, ...] = tuple(range(5))  # those that are reported
    untuned: str | None = None  # this is that method again, at the baseline's learning rate
    rule: str | None = None  # a key of `rules.RULES`, to use in place of the trainer's own
    mislabelled: bool = False  # a quarter of the training problems have a wrong reference answer

    @property
    def steps(self) -> int:
        return BUDGET // (self.prompts * self.group_size)

    @property
    def first_rate(self) -> float:
        """Where tuning starts. At too high a rate most runs collapse, and luck would decide the climb."""
        return 3e-3 if self.prompts * self.group_size >= 64 else 1e-3


_GRPO, _VALUE = {"credit": "outcome"}, {"credit": "value"}
_CORE: dict[str, Any] = {"tuning_seeds": tuple(range(100, 106)), "seeds": tuple(range(10))}
MAIN = {
    "grpo": Method("GRPO", _GRPO, **_CORE),
    "oppo": Method("OPPO", **_CORE),
    "value": Method("value", _VALUE, **_CORE),
    "value-untuned": Method("value, at GRPO's rate", untuned="value", **_CORE),
    "value-teacher": Method("value, teacher", _VALUE, teacher=True, **_CORE),
    "oppo-teacher": Method("OPPO, teacher", teacher=True),
    "dr-grpo": Method("Dr.GRPO", {**_GRPO, "variant": "dr_grpo"}),
    "dapo": Method("DAPO", {**_GRPO, "variant": "dapo"}),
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
}
_MISLABELLED: dict[str, Any] = {"baseline": "grpo-mislabelled", "mislabelled": True, "seeds": tuple(range(10))}
STRESS = {
    "oppo-misled": Method("OPPO, misleading hint", MISLEADING),
    "value-misled": Method("value, misleading hint", _VALUE | MISLEADING, **_CORE),
    "value-part-misled": Method("value, a quarter of hints misleading", {**_VALUE, "oracle_template": "#{mixed}"}),
    "grpo-mislabelled": Method("GRPO, a quarter of answers wrong", _GRPO, **_MISLABELLED),
    "value-mislabelled": Method("value, a quarter of answers wrong", _VALUE, **_MISLABELLED),
    "value-dr-grpo": Method("value on Dr.GRPO", {**_VALUE, "variant": "dr_grpo"}, baseline="dr-grpo"),
    "value-dapo": Method("value on DAPO", {**_VALUE, "variant": "dapo"}, baseline="dapo"),
}
ALTERNATIVES = {
    "value-mixed-only": Method("value, mixed groups only", _VALUE, rule="mixed-only"),
    "value-blind": Method("value, blame spread evenly", _VALUE, rule="blind"),
    "gae-1": Method("GAE, λ = 1", _VALUE, rule="gae-1"),
    "gae-0.9": Method("GAE, λ = 0.9", _VALUE, rule="gae-0.9"),
}
# With 16 rollouts a step the gradient's noise limits learning, and not the size of a stable step.
SHAPES = {"2x8": (2, 8), "4x4": (4, 4), "8x2": (8, 2)}  # prompts, and responses to each
SMALL_BATCH = {
    f"{name}-{shape}": Method(
        f"{MAIN[name].label}, {prompts} × {size}", MAIN[name].settings, False, f"grpo-{shape}", prompts, size, **_CORE
    )
    for shape, (prompts, size) in SHAPES.items()
    for name in ("grpo", "value")
}
SMALL_BATCH_TASKS = (ABLATION_TASK, HELD_OUT_TASK)
METHODS = MAIN | ABLATIONS | STRESS | ALTERNATIVES | SMALL_BATCH


def cells() -> list[tuple[str, str]]:
    """Every (task, method) of the grid, the most telling first, so that an unfinished grid is of use."""
    tasks = dict.fromkeys([ABLATION_TASK, HELD_OUT_TASK, "chain", *TASKS])
    core = [(task, method) for task in tasks for method in ("grpo", "value", "value-untuned", "value-teacher")]
    small = [(task, method) for task in SMALL_BATCH_TASKS for method in SMALL_BATCH]
    one_task = [(ABLATION_TASK, method) for method in METHODS]
    rest = [(task, method) for task in tasks for method in MAIN]
    return list(dict.fromkeys(core + small + one_task + rest))
