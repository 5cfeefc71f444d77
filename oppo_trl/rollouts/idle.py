"""The logged entropy of the rows that get no pass. It is the only thing that they are needed for."""

from collections.abc import Sequence
from typing import Any

import torch
from accelerate.utils import gather_object

from ..passes.packing import Pair
from ..passes.policy import PolicyPass, Tables
from .batch import Batch
from .generation import Generation

FEW_TOKENS = 1024  # up to this many are cheap enough to measure exactly
ONE_IN = 8


def estimate_idle_entropy(generation: Generation, policy: PolicyPass, model: Any) -> None:
    """Once for a generation, from a sample of its skipped rows, unless they are few. Every rank must call this."""
    skipped = [generation.rollouts[row] for row in generation.skipped()]
    few = sum(rollout.trained_tokens for rollout in skipped) <= FEW_TOKENS
    if few or policy.scorer is None or generation.idle_entropy is not None:
        return
    sample = [rollout.content for rollout in skipped[::ONE_IN] if rollout.content is not None]
    scores = policy.scorer.score(model, [Pair(content.prompt_ids, content.ids) for content in sample])
    own = [s.entropy.cpu()[c.mask] for s, c in zip(scores, sample, strict=True) if s.entropy is not None]
    sums = gather_object([(entropy.sum().item(), len(entropy)) for entropy in own])
    generation.idle_entropy = sum(total for total, _ in sums) / sum(count for _, count in sums)


def fill_idle_rows(
    generation: Generation, policy: PolicyPass, model: Any, batch: Batch, busy: Sequence[int], tables: Tables
) -> Tables:
    """`tables` with the entropy of the rows that are not `busy`: the estimate, or else by a pass on every rank."""
    idle = [i for i, real in enumerate(batch["completion_mask"].any(dim=1).tolist()) if real and i not in busy]
    if generation.idle_entropy is None:
        with torch.no_grad():
            return policy.some_rows(model, batch, idle, tables)
    if "sampling_per_token_logps" in batch and "old_per_token_logps" not in batch:
        # TRL leaves NaN out of the gap between vLLM and the trainer, which these rows would understate.
        batch["sampling_per_token_logps"] = batch["sampling_per_token_logps"].clone()
        batch["sampling_per_token_logps"][idle] = torch.nan
    return tables._replace(entropy=torch.full_like(tables.entropy, generation.idle_entropy))
