"""What the trainer asks of a credit rule, and the paper's rules in that form."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .credit import TokenCredit, reward_sign, token_credit

if TYPE_CHECKING:
    from .config import OPPOConfig


@dataclass(frozen=True)
class Outcomes:
    """How B responses ended, in whole groups with each group's rows adjacent."""

    rewards: Tensor  # (B,): the total reward, NaN where every reward function gave None
    successes: Tensor  # (B,): 1, 0, or NaN where the success reward gave None
    advantages: Tensor  # (B,): TRL's advantage for the whole response
    group_size: int
    log_probs: Tensor | None = None  # (B, T): the policy's own, for a rule that sets `reads_policy`

    def in_mixed_group(self) -> Tensor:
        """(B,) bool: the row's group holds different rewards."""
        mixed = reward_sign(self.rewards, self.group_size).view(-1, self.group_size).ne(0).any(dim=1)
        return mixed.repeat_interleave(self.group_size)


class CreditRule:
    """A way to turn evidence into advantages. A new rule needs only `__call__`."""

    reads_policy = False  # whether `__call__` and `observe` need `Outcomes.log_probs`

    @property
    def keeps_all_wrong(self) -> bool:
        """Whether dynamic sampling should keep a group in which every response is wrong."""
        return False

    def live(self, outcomes: Outcomes) -> Tensor:
        """(B,) bool: the rows that may get credit. No other row is scored by the oracle."""
        return outcomes.in_mixed_group() & ~outcomes.rewards.isnan()

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        """Credit for unclipped (B, T) evidence. Groups come in any batching, so none may depend on another."""
        raise NotImplementedError

    def observe(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> None:
        """Learn from a generation's live groups once they have their credit. Every rank sees the same."""

    def metrics(self) -> dict[str, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        """What `observe` has learnt, as JSON for the checkpoint."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class PaperCredit(CreditRule):
    """`credit="oppo"` and `credit="evidence"`, with the paper's ablations."""

    def __init__(self, config: "OPPOConfig") -> None:
        self.config = config

    def live(self, outcomes: Outcomes) -> Tensor:
        # Without anchoring the sign comes from the evidence, so a group with equal rewards gets credit too.
        return super().live(outcomes) if self.config.anchor_direction else ~outcomes.rewards.isnan()

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        return token_credit(
            evidence,
            mask,
            outcomes.rewards,
            outcomes.group_size,
            evidence_clip=self.config.evidence_clip,
            prior_alpha=self.config.prior_alpha,
            anchor_direction=self.config.anchor_direction,
            credit_normalization=self.config.credit_normalization,
            credit=self.config.credit,
            successes=outcomes.successes,
        )
