"""Sampling from the small model. At its size, `generate` spends most of its time outside the model."""

from collections.abc import Sequence
from typing import Any

import torch
from transformers import DynamicCache

from .tasks import Task, exact_reward


@torch.no_grad()
def sample(model: Any, prefixes: torch.Tensor, max_new_tokens: int) -> list[list[int]]:
    """Continue `prefixes` (B, P), which need no padding, at temperature 1, up to and including EOS."""
    eos = model.config.eos_token_id
    ids, cache, drawn = prefixes.to(model.device), DynamicCache(config=model.config), []
    for _ in range(max_new_tokens):
        # The cache goes by position, because its keyword differs between releases of transformers.
        output = model(ids, cache, use_cache=True, logits_to_keep=1)
        cumulative = output.logits[:, -1].softmax(-1).cumsum(-1)  # (B, vocabulary)
        # One random number a row, where torch.multinomial draws one for every token of the vocabulary.
        ids = torch.searchsorted(cumulative, torch.rand_like(cumulative[:, -1:]) * cumulative[:, -1:])
        drawn.append(ids)
    return [row[: row.index(eos) + 1] if eos in row else row for row in torch.cat(drawn, 1).tolist()]


def accuracy(model: Any, tokenizer: Any, task: Task, problems: Sequence[dict[str, str]], seed: int = 0) -> float:
    """The share of `problems` that one sampled response solves. Torch's random state is left as it was."""
    prompts = torch.tensor(tokenizer([row["prompt"] for row in problems])["input_ids"])
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        completions = tokenizer.batch_decode(sample(model, prompts, task.response_tokens), skip_special_tokens=True)
    return sum(exact_reward(completions, [row["answer"] for row in problems])) / len(problems)
