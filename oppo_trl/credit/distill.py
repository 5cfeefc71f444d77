"""`credit="distill"`: GRPO's advantage, plus a pull towards a teacher. With e_t = log π_T(y_t) − log π_θ(y_t),

    Â_t = A_seq + w · clip(e_t, ±C)

On average the second term is the gradient of −w · KL(π_θ ‖ π_T) at that token. With `distill_top_k`, the KL itself is
added to the loss in its place, which has the same aim and less noise.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .paper import clip_evidence
from .rule import CreditRule, Outcomes, TokenCredit, no_values

if TYPE_CHECKING:
    from ..config import OPPOConfig

TOP_K = 16  # benchmarks/teacher/results has the runs that chose it over 0
LEAST_REST = 1e-6  # float32 cannot tell a smaller difference between 1 and a sum of probabilities


class DistillCredit(CreditRule):
    distills = by_response = True

    def __init__(self, config: "OPPOConfig") -> None:
        self.config = config
        # The trainer lowers the default to 0 where the teacher's likeliest tokens cannot be had.
        self.top_k = TOP_K if config.distill_top_k is None else config.distill_top_k

    @property
    def keeps_all_wrong(self) -> bool:
        return True

    def live(self, outcomes: Outcomes) -> Tensor:
        """The teacher has something to say in groups with equal rewards too."""
        return ~outcomes.rewards.isnan()

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        e = clip_evidence(evidence.detach().float(), mask.bool(), self.config.evidence_clip)  # (B, T)
        weight = 0.0 if self.top_k else self.config.distill_weight
        return TokenCredit((outcomes.advantages[:, None] + weight * e) * mask, no_values(e), e, e)


def top_k_of(rule: CreditRule | None) -> int:
    return rule.top_k if isinstance(rule, DistillCredit) else 0


def top_k_kl(policy: Tensor, teacher: Tensor, real: Tensor) -> Tensor:
    """KL(π_θ ‖ π_T), (...,), over K tokens and all the others as one.

    `policy` and `teacher` are the (..., K) log-probabilities of the same tokens, of which only the `real` ones count.
    """
    policy, teacher = (torch.where(real, x, 0.0) for x in (policy, teacher))
    p, q = policy.exp() * real, teacher.exp() * real
    p_rest, q_rest = ((1 - x.sum(dim=-1)).clamp(min=LEAST_REST) for x in (p, q))
    return (p * (policy - teacher)).sum(dim=-1) + p_rest * (p_rest.log() - q_rest.log())
