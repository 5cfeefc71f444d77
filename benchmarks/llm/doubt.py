"""A peer for the oracle's rules that needs no oracle: blame where the policy first doubted itself."""

from torch import Tensor

from oppo_trl.credit import CreditRule, Outcomes

DOUBTFUL = -1.0  # a log-probability
BLAME = 2.0  # by how much GRPO sets a success above a failure when half of a group succeeds


def first_doubt(log_probs: Tensor) -> Tensor:
    """(..., T) bool: true at the first doubtful token, if there is one."""
    doubtful = log_probs < DOUBTFUL
    return doubtful & (doubtful.cumsum(dim=-1) == 1)


class DoubtCredit(CreditRule):
    """GRPO's advantage, less `BLAME` at the first doubt of each wrong response. All-wrong groups get that alone."""

    needs_oracle, reads_policy = False, True

    def live(self, outcomes: Outcomes) -> Tensor:
        return super().live(outcomes) | (outcomes.successes == 0)

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> Tensor:
        assert outcomes.log_probs is not None
        blame = BLAME * (first_doubt(outcomes.log_probs.masked_fill(~mask, 0.0)) & (outcomes.successes == 0)[:, None])
        return outcomes.advantages[:, None] - blame
