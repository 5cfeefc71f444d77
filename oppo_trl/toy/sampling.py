"""Sampling from the small model. At its size, `generate` spends most of its time outside the model."""

from collections.abc import Sequence
from typing import Any

import torch
from transformers import DynamicCache

from .tasks import Task, exact_reward


@torch.no_grad()
def sample(model: Any, prefixes: torch.Tensor, draws: torch.Tensor) -> list[list[int]]:
    """Continue `prefixes` (B, P), which need no padding, at temperature 1, up to and including EOS.

    `draws` (B, most new tokens) holds a uniform random number for each token, and is the only source of chance.
    """
    eos = model.config.eos_token_id
    ids, cache, drawn = prefixes.to(model.device), DynamicCache(config=model.config), []
    ended = torch.zeros(len(ids), 1, dtype=torch.bool, device=model.device)
    for draw in draws.to(model.device).split(1, dim=1):
        # The cache goes by position, because its keyword differs between releases of transformers.
        logits = model(ids, cache, use_cache=True, logits_to_keep=1).logits[:, -1]  # (B, vocabulary)
        cumulative = logits.softmax(-1).cumsum(-1)
        ids = torch.searchsorted(cumulative, draw * cumulative[:, -1:])  # (B, 1)
        drawn.append(ids)
        ended |= ids == eos
        if ended.all():
            break
    return [row[: row.index(eos) + 1] if eos in row else row for row in torch.cat(drawn, 1).tolist()]


def accuracy(model: Any, tokenizer: Any, task: Task, problems: Sequence[dict[str, str]], seed: int = 0) -> float:
    """The share of `problems` that one sampled response solves."""
    prompts = torch.tensor(tokenizer([row["prompt"] for row in problems])["input_ids"])
    draws = torch.rand(len(problems), task.token_limit, generator=torch.Generator().manual_seed(seed))
    completions = tokenizer.batch_decode(sample(model, prompts, draws), skip_special_tokens=True)
    return sum(exact_reward(completions, [row["answer"] for row in problems])) / len(problems)
