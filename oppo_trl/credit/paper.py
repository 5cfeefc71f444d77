"""Algorithm 1 of the OPPO paper on plain tensors. This module needs torch and nothing else."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError
from .groups import EqualGroups
from .rule import CreditRule, Outcomes, TokenCredit, group_sum, reward_sign

if TYPE_CHECKING:
    from ..config import OPPOConfig

NORMALIZATIONS = ("group", "scale", "none")
EPSILON = 1e-8
# Credit that evidence of 1e-4 gives at V = 1/2. Two float32 passes over one sequence can differ by nearly that much.
NOISE_FLOOR = 2.5e-5


def token_credit(
    evidence: Tensor,
    mask: Tensor,
    rewards: Tensor,
    group_size: int | None = None,
    *,
    group_ids: Tensor | Sequence[Any] | None = None,
    evidence_clip: float | None = 3.0,
    prior_alpha: float | None = 1.0,
    anchor_direction: bool = True,
    credit_normalization: str = "group",
    credit: str = "oppo",
    successes: Tensor | None = None,
    success_threshold: float = 0.5,
    noise_floor: float = NOISE_FLOOR,
) -> TokenCredit:
    """Turn per-token evidence into per-token advantages.

    Args:
        evidence: (B, T), hinted minus plain log-probability. NaN counts as no evidence.
        mask: (B, T), true at the tokens that the policy sampled and that are trained on.
        rewards: (B,). A NaN row gets no credit and enters no statistic.
        group_size: G, the number of responses to one prompt. Each group's rows must be adjacent.
        group_ids: in place of `group_size`, a number or a text for each row that is equal for responses to one
            prompt. Rows may then come in any order, and groups may have any size.
        evidence_clip: C, or None for no clipping.
        prior_alpha: α, or None for V_0 = 1/2.
        anchor_direction: take each token's sign from its response's reward.
        credit_normalization: "group" centres and scales, "scale" divides by the group's RMS, "none" does neither.
        credit: "oppo" credits the change in value, "evidence" credits the evidence itself.
        successes: (B,), 1, 0 or NaN, the outcomes that the prior counts. Default: `rewards >= success_threshold`.
        noise_floor: a group with no larger credit gets zeros. The default suits float32 scores; bfloat16 needs 0.06.
    """
    check_settings(evidence_clip, prior_alpha, credit_normalization)
    if credit not in ("oppo", "evidence"):
        raise InputError(f"token_credit takes credit='oppo' or 'evidence', not {credit!r}.")
    _check_shapes(evidence, mask, rewards, successes)
    groups = EqualGroups(len(rewards), group_size, group_ids)
    group_size = groups.size
    result_dtype = torch.promote_types(evidence.dtype, torch.float32)
    # The log-odds sum thousands of terms, so work in float64 wherever the device has it.
    dtype = torch.float32 if evidence.device.type == "mps" else torch.float64
    rewards = rewards.to(evidence.device, dtype)
    successes = rewards >= success_threshold if successes is None else successes
    successes = successes.to(rewards).masked_fill(rewards.isnan(), torch.nan)
    rewards, successes = groups.arrange(rewards, torch.nan), groups.arrange(successes, torch.nan)
    evidence, mask = groups.arrange(evidence, 0), groups.arrange(mask.bool(), 0) & ~rewards.isnan()[:, None]

    e = clip_evidence(evidence.detach().to(dtype), mask, evidence_clip)  # (B, T)
    prior = prior_log_odds(successes, group_size, prior_alpha)  # (B,)
    log_odds = torch.cat([prior[:, None], e], dim=1).cumsum(dim=1)  # (B, T+1)
    raw = value_change(log_odds[:, :-1], e) if credit == "oppo" else e
    anchored = reward_sign(rewards, group_size)[:, None] * raw.abs() if anchor_direction else raw
    advantages = normalize(anchored, mask, group_size, credit_normalization, noise_floor)
    return TokenCredit(*(groups.restore(x).to(result_dtype) for x in (advantages, log_odds.sigmoid(), raw, e)))


def clip_evidence(evidence: Tensor, mask: Tensor, bound: float | None) -> Tensor:
    """e_t = clip(o_t − s_t, ±C), and 0 where the token is masked or the number is unusable."""
    clipped = evidence if bound is None else evidence.clamp(-bound, bound)
    return torch.where(mask & clipped.isfinite(), clipped, 0.0)


def prior_log_odds(successes: Tensor, group_size: int, alpha: float | None) -> Tensor:
    """ℓ_0 = log((k + α) / (G − k + α)) for each row, (B,). NaN outcomes leave both k and G."""
    if alpha is None:
        return torch.zeros_like(successes)
    groups = successes.reshape(-1, group_size)
    odds = (groups.nansum(dim=1) + alpha) / ((1 - groups).nansum(dim=1) + alpha)
    return odds.log().repeat_interleave(group_size)


def value_change(log_odds: Tensor, evidence: Tensor) -> Tensor:
    """σ(ℓ + e) − σ(ℓ) as a product: the difference itself cancels to 0 once V saturates.

    For a < b, σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)).
    """
    low, high = log_odds + evidence.clamp(max=0), log_odds + evidence.clamp(min=0)
    return evidence.sign() * high.sigmoid() * (-low).sigmoid() * -torch.expm1(-evidence.abs())


def normalize(credit: Tensor, mask: Tensor, group_size: int, mode: str, noise_floor: float = NOISE_FLOOR) -> Tensor:
    """(Â − mean) / (std + ε) over the real tokens of each group. "scale" leaves the mean in."""
    if mode == "none" or credit.numel() == 0:
        return credit
    tokens = group_size * credit.size(1)
    x, real = credit.reshape(-1, tokens), mask.reshape(-1, tokens)  # (groups, G·T)
    count = real.sum(dim=1, keepdim=True).clamp(min=1)
    if mode == "group":
        x = (x - x.sum(dim=1, keepdim=True) / count) * real
    spread = (x.square().sum(dim=1, keepdim=True) / count).sqrt()
    above_noise = x.abs().amax(dim=1, keepdim=True) > noise_floor
    return torch.where(above_noise, x / (spread + EPSILON), 0.0).view_as(credit)


class PaperCredit(CreditRule):
    """`credit="oppo"` and `credit="evidence"`, with the paper's ablations."""

    def __init__(self, config: "OPPOConfig") -> None:
        self.config = config

    def live(self, outcomes: Outcomes) -> Tensor:
        # Without anchoring the sign comes from the evidence, so a group with equal rewards gets credit too.
        return super().live(outcomes) if self.config.anchor_direction else ~outcomes.rewards.isnan()

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        """The paper's credit, and GRPO's advantage wherever the oracle has nothing to say."""
        size, mode, mask = outcomes.group_size, self.config.credit_normalization, mask.bool()
        hinted = outcomes.with_hint(mask)
        credit = self._credit(evidence, hinted, outcomes, mode)
        advantages = credit.advantages
        grpo = (outcomes.advantages * outcomes.in_mixed_group())[:, None].to(advantages) * mask  # (B, T)
        partly_hinted = group_sum((mask & ~hinted).any(dim=1), size) > 0  # (B,)
        if partly_hinted.any() and mode != "none":
            # Centring the wrong responses alone would cancel their push. They keep GRPO's sign and its size.
            tokens = group_sum(hinted.sum(dim=1), size).clamp(min=1)
            grpo_size = (group_sum((grpo * hinted).square().sum(dim=1), size) / tokens).sqrt()
            scaled = self._credit(evidence, hinted, outcomes, "scale").advantages * grpo_size[:, None]
            advantages = torch.where(partly_hinted[:, None], scaled, advantages)
        silent = group_sum(advantages.any(dim=1), size) == 0
        return replace(credit, advantages=torch.where(hinted & ~silent[:, None], advantages, grpo))

    def _credit(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes, normalization: str) -> TokenCredit:
        kind = "evidence" if self.config.credit == "evidence" else "oppo"  # a subclass has a name of its own
        return token_credit(
            evidence,
            mask,
            outcomes.rewards,
            outcomes.group_size,
            evidence_clip=self.config.evidence_clip,
            prior_alpha=self.config.prior_alpha,
            anchor_direction=self.config.anchor_direction,
            credit_normalization=normalization,
            credit=kind,
            successes=outcomes.successes,
            noise_floor=outcomes.noise / 4 if kind == "oppo" else outcomes.noise,  # |A_t| ≤ |e_t| / 4
        )


def check_settings(evidence_clip: float | None, prior_alpha: float | None, credit_normalization: str) -> None:
    for name, value in (("evidence_clip", evidence_clip), ("prior_alpha", prior_alpha)):
        if value is not None and not value > 0:
            raise InputError(f"{name} is {value}. Give a number above 0, or None to turn it off.")
    if credit_normalization not in NORMALIZATIONS:
        raise InputError(f"credit_normalization is {credit_normalization!r}. Choose one of {NORMALIZATIONS}.")


def _check_shapes(evidence: Tensor, mask: Tensor, rewards: Tensor, successes: Tensor | None) -> None:
    if evidence.dim() != 2 or mask.shape != evidence.shape:
        raise InputError(f"evidence and mask must both be (B, T), not {tuple(evidence.shape)} and {tuple(mask.shape)}.")
    rows = len(evidence)
    for name, outcome in (("rewards", rewards), ("successes", successes)):
        if outcome is not None and outcome.shape != (rows,):
            raise InputError(f"{name} must hold one number per response, ({rows},), not {tuple(outcome.shape)}.")
