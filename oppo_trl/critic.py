"""`credit="value"`: GRPO's advantage, less the luck that the oracle can put down to other tokens.

Bayes' rule makes the oracle a critic, V_{t+1} = min(1, V_t exp e_t), with steps δ_t = V_{t+1} − V_t. Then

    Â_t = A_seq − trust · gap · (Σ_s δ_s − δ_t),

where `gap` is what a success adds to A_seq, and the sum is centred in its group as the reward is. With a perfect
oracle the sum cancels the reward and leaves δ_t, the true advantage. Whatever the oracle fails to explain stays
with every token, as in GRPO, at any distance: there is no λ to decay over a long response.
"""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .credit import TokenCredit, clip_evidence, prior_log_odds
from .rules import CreditRule, Outcomes

if TYPE_CHECKING:
    from .config import OPPOConfig

MEMORY = 0.9  # the weight that the past keeps at each generation
NO_TRUST, FULL_TRUST = 0.1, 0.3  # trust rises from 0 to 1 between these two values of foresight


def bayes_values(evidence: Tensor, prior: Tensor) -> Tensor:
    """V_{t+1} = min(1, V_t exp e_t) from V_0 = `prior` (B,), for (B, T) evidence. Returns (B, T+1)."""
    uncapped = torch.cat([prior.log()[:, None], evidence], dim=1).cumsum(dim=1)
    # All that the cap has cut off so far is the highest that the uncapped sum has been above 0.
    return (uncapped - uncapped.cummax(dim=1).values.clamp(min=0)).exp()


@dataclass
class TrackRecord:
    """Decaying sums over the responses of mixed groups. A rise is V − V_0 half-way through; the room is 1 − V_0."""

    rise_correct: float = 0.0
    room_correct: float = 0.0
    rise_wrong: float = 0.0
    room_wrong: float = 0.0
    gaps: float = 0.0
    responses: float = 0.0

    @property
    def foresight(self) -> float:
        """The share of the way to 1 that V has gone half-way through correct responses, less any rise in wrong ones.

        It is judged half-way because any oracle can recognise the final answer, which says nothing of the steps.
        The 1 in each denominator keeps a response or two from earning trust, and lets it lapse when none is mixed.
        """
        return self.rise_correct / (self.room_correct + 1) - max(self.rise_wrong, 0) / (self.room_wrong + 1)

    @property
    def usual_gap(self) -> float:
        return self.gaps / self.responses if self.responses else 0.0


class ValueCredit(CreditRule):
    def __init__(self, config: "OPPOConfig") -> None:
        self.prior_alpha = config.prior_alpha
        self.record = TrackRecord()

    @property
    def trust(self) -> float:
        """From 0, which is GRPO exactly, to 1. It rests on earlier generations only."""
        return min(max((self.record.foresight - NO_TRUST) / (FULL_TRUST - NO_TRUST), 0.0), 1.0)

    def live(self, outcomes: Outcomes) -> Tensor:
        """Mixed groups, and all-wrong ones while the oracle is trusted to tell their good steps from their bad."""
        any_success = _group_sum(outcomes.successes.nan_to_num(), outcomes.group_size) > 0
        all_wrong = ~any_success & (outcomes.successes == 0) & (self.trust > 0)
        return (outcomes.in_mixed_group() | all_wrong) & ~outcomes.rewards.isnan()

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        mask = mask.bool() & ~outcomes.rewards.isnan()[:, None]
        e, values = self._values(evidence, mask, outcomes)
        judged = _judged(mask, outcomes)  # (B,)
        steps = values.diff(dim=1) * judged[:, None]  # (B, T)
        luck = steps.sum(dim=1)
        luck = luck - _group_mean(luck, judged, outcomes.group_size)
        # A response is one of the n that its group's mean is over, so centring leaves (n − 1)/n of its own steps.
        own_share = 1 - 1 / _group_sum(judged.to(e), outcomes.group_size).clamp(min=1)
        gap = torch.where(_has_both(outcomes), _gap(outcomes), self.record.usual_gap)
        weight = self.trust * gap * (judged & self.live(outcomes))
        correction = weight[:, None] * (own_share[:, None] * steps - luck[:, None])
        advantages = torch.where(mask, outcomes.advantages[:, None] + correction, 0.0)
        dtype = torch.promote_types(evidence.dtype, torch.float32)
        return TokenCredit(*(x.to(dtype) for x in (advantages, values, steps, e)))

    def observe(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> None:
        mask = mask.bool()
        counted = _judged(mask, outcomes) & _has_both(outcomes)  # (B,)
        first_half = mask & (2 * mask.cumsum(dim=1) <= mask.sum(dim=1, keepdim=True))
        _, values = self._values(evidence, first_half, outcomes)
        rise, room = values[:, -1] - values[:, 0], 1 - values[:, 0]
        correct, wrong = counted & (outcomes.successes == 1), counted & (outcomes.successes == 0)
        new = (rise[correct], room[correct], rise[wrong], room[wrong], _gap(outcomes)[counted], counted)
        old = asdict(self.record).values()
        self.record = TrackRecord(*(MEMORY * total + x.sum().item() for total, x in zip(old, new, strict=True)))

    def metrics(self) -> dict[str, float]:
        return {"trust": self.trust, "foresight": self.record.foresight}

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.record)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.record = TrackRecord(**state)

    def _values(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
        """Usable evidence (B, T) and values (B, T+1). The cap at 1 bounds every step, so nothing is clipped."""
        dtype = torch.float32 if evidence.device.type == "mps" else torch.float64
        e = clip_evidence(evidence.detach().to(dtype), mask, None)
        prior = prior_log_odds(_successes(outcomes).to(dtype), outcomes.group_size, self.prior_alpha).sigmoid()
        return e, bayes_values(e, prior)


def _successes(outcomes: Outcomes) -> Tensor:
    return outcomes.successes.masked_fill(outcomes.rewards.isnan(), torch.nan)


def _judged(mask: Tensor, outcomes: Outcomes) -> Tensor:
    """(B,) bool: the response has tokens to train on, and is known to be right or wrong."""
    return mask.any(dim=1) & ~_successes(outcomes).isnan()


def _has_both(outcomes: Outcomes) -> Tensor:
    """(B,) bool: the row's group holds a success and a failure."""
    successes, size = _successes(outcomes), outcomes.group_size
    return (_group_sum(successes == 1, size) > 0) & (_group_sum(successes == 0, size) > 0)


def _gap(outcomes: Outcomes) -> Tensor:
    """(B,): by how much successes beat failures in A_seq in the row's group. It carries the variant's scale."""
    successes, size = _successes(outcomes), outcomes.group_size
    correct, wrong = (_group_mean(outcomes.advantages, successes == outcome, size) for outcome in (1, 0))
    return (correct - wrong).clamp(min=0)


def _group_sum(x: Tensor, group_size: int) -> Tensor:
    """(B,): for each row, the sum of x (B,) over its group."""
    return x.reshape(-1, group_size).sum(dim=1).repeat_interleave(group_size)


def _group_mean(x: Tensor, counted: Tensor, group_size: int) -> Tensor:
    return _group_sum(torch.where(counted, x, 0.0), group_size) / _group_sum(counted, group_size).clamp(min=1)
