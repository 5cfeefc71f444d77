"""Rules that `credit="value"` is measured against, to show what each of its parts is worth."""

from dataclasses import replace

import torch
from torch import Tensor

from oppo_trl import OPPOConfig
from oppo_trl.credit import CreditRule, Outcomes, TokenCredit
from oppo_trl.credit.value import ValueCredit, bayes_values


class MixedOnly(ValueCredit):
    """The value rule with all-wrong groups skipped, as GRPO skips them."""

    def live(self, outcomes: Outcomes) -> Tensor:
        return CreditRule.live(self, outcomes)


class Blind(ValueCredit):
    """The value rule with each response's blame spread evenly over its tokens: the same push, with no aim."""

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        credit = super().__call__(evidence, mask, outcomes)
        mean = credit.advantages.sum(dim=1, keepdim=True) / mask.sum(dim=1, keepdim=True).clamp(min=1)
        return replace(credit, advantages=mean * mask)


class Gae(CreditRule):
    """Generalised advantage estimation on Bayes' values, from a leave-one-out prior, in all but all-correct groups."""

    decay = 1.0

    def __init__(self, config: OPPOConfig) -> None:
        self.alpha = config.prior_alpha or 0.0

    def live(self, outcomes: Outcomes) -> Tensor:
        return outcomes.in_mixed_group() | (outcomes.successes == 0)

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        size, reward = outcomes.group_size, outcomes.successes
        others = reward.view(-1, size).sum(dim=1).repeat_interleave(size) - reward
        values = bayes_values(evidence, (others + self.alpha) / (size - 1 + 2 * self.alpha))  # (B, T+1)
        at = torch.arange(values.size(1))
        values = torch.where(at >= mask.sum(dim=1, keepdim=True), reward[:, None], values)
        steps = values.diff(dim=1)  # (B, T)
        weights = (self.decay ** (at[:-1, None] - at[:-1]).clamp(min=0)).tril()  # (T later, T)
        return TokenCredit(steps @ weights * mask, values, steps, evidence)


class DecayingGae(Gae):
    decay = 0.9
