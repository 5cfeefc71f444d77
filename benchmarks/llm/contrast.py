"""A peer after RLCSD (arXiv 2606.11709): a right sibling against a wrong one, as a bounded change to GRPO's advantage.

It takes one wrong sibling where the paper averages several, and leaves the loss as it is.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from oppo_trl.credit import CreditRule, Outcomes, TokenCredit
from oppo_trl.oracle.contexts import Contexts
from oppo_trl.rollouts.batch import Content
from oppo_trl.rollouts.evidence_scorer import EvidenceScorer

from .tasks import is_right

BOUND = 0.5  # of the response's advantage, whose sign therefore holds
AGAINST = "\0"  # between the two hints


def sibling_hints(prompts: list[Any], completions: list[Any], answer: list[str], **kwargs: Any) -> list[str | None]:
    """For each response, another one to its prompt that is right and another that is wrong, in the same words."""
    texts, hints = [completion[-1]["content"] for completion in completions], []
    for prompt, own, gold in zip(prompts, texts, answer, strict=True):
        others = {
            is_right(text, gold): text for p, text in zip(prompts, texts, strict=True) if p == prompt and text != own
        }
        both = [f"A right response:\n{others[right]}" for right in (True, False) if right in others]
        hints.append(AGAINST.join(both) if len(both) == 2 else None)
    return hints


class ContrastConsultant(EvidenceScorer):
    """The wrong sibling's prompt stands where the plain one would, so the evidence is the contrast."""

    def contexts(self, content: Content) -> Contexts:
        if not content.hint:
            return super().contexts(content)
        right, wrong = (
            EvidenceScorer.contexts(self, replace(content, hint=hint)) for hint in content.hint.split(AGAINST)
        )
        return Contexts(plain=wrong.hinted, hinted=right.hinted)


class BoundedCredit(CreditRule):
    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> TokenCredit:
        grpo = outcomes.advantages[:, None]
        change = BOUND * grpo.abs() * evidence.tanh()
        no_values = torch.full((len(mask), mask.size(1) + 1), 0.5, device=mask.device)
        return TokenCredit((grpo + change) * mask, no_values, change, evidence)


def use_contrast(trainer: Any) -> None:
    trainer.credit_rule, trainer._sampler.hint_func = BoundedCredit(), sibling_hints
    trainer._passes.evidence_scorer = ContrastConsultant(**vars(trainer._passes.evidence_scorer))
