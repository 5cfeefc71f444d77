"""The supervised warm-up, which teaches a model the format, the facts with their bad habits, and how to read a hint."""

import random
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import trange

from .tasks import ORACLE_TEMPLATE, SLIP_RATE, TASKS, Task

BATCH_SIZE = 48
LEARNING_RATE = 3e-3


def warm_up(
    model: Any, tokenizer: Any, family: str, steps: int, *, slip_rate: float = SLIP_RATE, seed: int = 0
) -> None:
    """Train `model` in place on worked problems of one family of tasks."""
    tasks = [task for task in TASKS.values() if task.family == family]
    rng = random.Random(f"warm-up {seed}")
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, betas=(0.9, 0.98), fused=True)
    # Up for 50 steps, level, then down over the last two fifths.
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda i: min((i + 1) / 50, 1, 2.5 * (1 - i / steps)))
    model.train()
    for step in trange(steps, desc="Warm-up", mininterval=2):
        ids, labels = _batch(tasks[step % len(tasks)], tokenizer, rng, slip_rate)
        inputs = ids[:, :-1].to(model.device)
        # Padding comes last, so no labelled token attends to it.
        logits = model(inputs, attention_mask=torch.ones_like(inputs), use_cache=False).logits  # (B, L - 1, V)
        torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels[:, 1:].flatten().to(model.device)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    model.eval()


def _batch(task: Task, tokenizer: Any, rng: random.Random, slip_rate: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Ids and labels, (B, L), padded on the right. Only responses are labelled."""
    texts = []
    for row in range(BATCH_SIZE):
        problem = task.draw(rng, "train")
        response, answer = task.solve(problem, rng, slip_rate)
        # The hint is the trace's own answer, right or wrong, so the hinted model learns P(step | final answer).
        hint = "\n" + ORACLE_TEMPLATE.format(answer=answer) if row % 2 else ""
        texts.append(task.prompt(problem) + hint + response + tokenizer.eos_token)
    rows = [torch.tensor(row) for row in tokenizer(texts)["input_ids"]]
    labels = [row.masked_fill(torch.arange(len(row)) < len(row) - task.response_tokens, -100) for row in rows]
    return pad_sequence(rows, True, tokenizer.pad_token_id), pad_sequence(labels, True, -100)
