"""Sampling from the small model. At its size, `generate` and even `forward` spend most of their time on upkeep."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.nn import functional

from .tasks import Task, exact_reward


class _Decoder:
    """The forward pass of `build_model`'s GPT-2, with keys and values cached in place."""

    def __init__(self, model: Any, rows: int, length: int) -> None:
        self.body, self.heads, self.seen = model.transformer, model.config.n_head, 0
        shape = (model.config.n_layer, 2, rows, self.heads, length, model.config.n_embd // self.heads)
        self.cache = self.body.wte.weight.new_empty(shape)

    def read(self, ids: torch.Tensor) -> torch.Tensor:
        """Take whole prefixes (B, P) first, then one token (B, 1) a call. Returns the next token's logits."""
        start, end = self.seen, self.seen + ids.size(1)
        x = self.body.wte.weight[ids] + self.body.wpe.weight[start:end]  # (B, L, width)
        for block, cache in zip(self.body.h, self.cache, strict=True):
            qkv = block.attn.c_attn(block.ln_1(x)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
            cache[..., start:end, :] = qkv[1:]  # (2, B, heads, L, head width)
            keys, values = cache[..., :end, :]
            mixed = functional.scaled_dot_product_attention(qkv[0], keys, values, is_causal=start == 0)
            x = x + block.attn.c_proj(mixed.transpose(1, 2).flatten(2))
            x = x + block.mlp.c_proj(functional.gelu(block.mlp.c_fc(block.ln_2(x))))
        self.seen = end
        return functional.linear(self.body.ln_f(x[:, -1]), self.body.wte.weight)


@torch.no_grad()
def sample(model: Any, prefixes: torch.Tensor, draws: torch.Tensor) -> list[list[int]]:
    """Continue `prefixes` (B, P), which need no padding, at temperature 1, up to and including EOS.

    `draws` (B, most new tokens) holds a uniform random number for each token, and is the only source of chance.
    """
    eos = model.config.eos_token_id
    ids, drawn = prefixes.to(model.device), []
    decoder = _Decoder(model, len(ids), ids.size(1) + draws.size(1))
    ended = torch.zeros(len(ids), 1, dtype=torch.bool, device=model.device)
    for draw in draws.to(model.device).split(1, dim=1):
        logits = decoder.read(ids)  # (B, vocabulary)
        cumulative = logits.softmax(-1).cumsum(-1)
        ids = torch.searchsorted(cumulative, draw * cumulative[:, -1:])  # (B, 1)
        drawn.append(ids)
        ended |= ids == eos
        if ended.all():
            break
    return [row[: row.index(eos) + 1] if eos in row else row for row in torch.cat(drawn, 1).tolist()]


def scores(model: Any, tokenizer: Any, task: Task, problems: Sequence[dict[str, str]], seed: int = 0) -> list[float]:
    """For each of `problems`, 1 if one sampled response solves it."""
    prompts = torch.tensor(tokenizer([row["prompt"] for row in problems])["input_ids"])
    draws = torch.rand(len(problems), task.token_limit, generator=torch.Generator().manual_seed(seed))
    completions = tokenizer.backend_tokenizer.decode_batch(sample(model, prompts, draws), skip_special_tokens=True)
    return exact_reward(completions, [row["answer"] for row in problems])


def accuracy(model: Any, tokenizer: Any, task: Task, problems: Sequence[dict[str, str]], seed: int = 0) -> float:
    return sum(scores(model, tokenizer, task, problems, seed)) / len(problems)
