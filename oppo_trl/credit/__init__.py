"""The mathematics: one file for each rule, on plain tensors. This folder needs torch and nothing else."""

from collections.abc import Callable
from typing import Any

from .distill import DistillCredit
from .paper import (
    EPSILON,
    NOISE_FLOOR,
    NORMALIZATIONS,
    PaperCredit,
    check_settings,
    clip_evidence,
    normalize,
    prior_log_odds,
    token_credit,
    value_change,
)
from .rule import CreditRule, Outcomes, TokenCredit, apply_rule, reward_sign
from .value import ValueCredit

# The values of `OPPOConfig.credit`, each with what builds its rule from the config. None is plain GRPO.
RULES: dict[str, Callable[[Any], CreditRule] | None] = {
    "oppo": PaperCredit,
    "outcome": None,
    "evidence": PaperCredit,
    "value": ValueCredit,
    "distill": DistillCredit,
}

__all__ = [
    "EPSILON",
    "NOISE_FLOOR",
    "NORMALIZATIONS",
    "RULES",
    "CreditRule",
    "DistillCredit",
    "Outcomes",
    "PaperCredit",
    "TokenCredit",
    "ValueCredit",
    "apply_rule",
    "check_settings",
    "clip_evidence",
    "normalize",
    "prior_log_odds",
    "reward_sign",
    "token_credit",
    "value_change",
]
