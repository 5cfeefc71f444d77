"""Each rule's credit against the true advantage, and the bias and noise of its gradient, at the warmed-up policy."""

import random
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from oppo_trl import OPPOConfig
from oppo_trl.credit import Outcomes, PaperCredit
from oppo_trl.credit.value import ValueCredit
from oppo_trl.oracle import Oracle
from oppo_trl.passes.scoring import Scorer
from oppo_trl.toy.model import build_tokenizer
from oppo_trl.toy.sampling import sample
from oppo_trl.toy.tasks import ORACLE_TEMPLATE, TASKS, Task, exact_reward
from oppo_trl.trl_compat import add_fused_lm_head

from .fixtures import training_problems, warmed_model
from .methods import GROUP_SIZE, METHODS, PROMPTS

RULES = ("grpo", "oppo", "evidence", "evidence-unanchored", "value", "value-teacher", "oppo-misled", "value-misled")
BATCHES = 100
TRUTH_BATCHES = 3  # the last ones, by which time the value rule has settled on its trust
CONTINUATIONS = 16


@dataclass(frozen=True)
class Batch:
    rows: list[dict[str, str]]  # a problem for each response
    prompts: Tensor  # (B, P)
    responses: list[list[int]]
    outcomes: Outcomes

    @property
    def tokens(self) -> Tensor:
        return pad_sequence([torch.tensor(ids) for ids in self.responses], batch_first=True)  # (B, T)

    @property
    def mask(self) -> Tensor:
        return pad_sequence([torch.ones(len(ids), dtype=torch.bool) for ids in self.responses], batch_first=True)


class Creditor:
    """A method's oracle and rule, used as the trainer uses them."""

    def __init__(self, method: dict[str, Any], oracle_model: Any, tokenizer: Any) -> None:
        settings = {"oracle_template": ORACLE_TEMPLATE, **method}
        has_teacher = settings.pop("teacher", False)
        self.config = OPPOConfig(tempfile.gettempdir(), use_cpu=True, report_to="none", **settings)
        scorer = Scorer(oracle_model.config, oracle_model.device, pack=False, rows_per_pass=PROMPTS * GROUP_SIZE)
        self.oracle = Oracle(oracle_model, tokenizer, template=self.config.oracle_template, scorer=scorer)
        self.rule = ValueCredit(self.config) if self.config.credit == "value" else PaperCredit(self.config)
        self.oracle_key = (has_teacher, self.config.oracle_template)

    def advantages(self, batch: Batch, scored: dict[tuple[bool, str], Tensor]) -> Tensor:
        """(B, T). `scored` shares this batch's evidence between methods that have the same oracle."""
        if self.config.credit == "outcome":
            return batch.outcomes.advantages[:, None] * batch.mask
        if self.oracle_key not in scored:
            prompts, answers = ([row[key] for row in batch.rows] for key in ("prompt", "answer"))
            evidence = self.oracle.evidence(prompts, answers, batch.responses, batch.rows)
            scored[self.oracle_key] = pad_sequence(evidence, batch_first=True)
        advantages = self.rule(scored[self.oracle_key], batch.mask, batch.outcomes).advantages
        self.rule.observe(scored[self.oracle_key], batch.mask, batch.outcomes)
        return advantages


def draw_batch(model: Any, tokenizer: Any, task: Task, problems: list[dict[str, str]]) -> Batch:
    rows = [row for row in problems for _ in range(GROUP_SIZE)]
    prompts = torch.tensor(tokenizer([row["prompt"] for row in rows])["input_ids"])
    responses = sample(model, prompts, torch.rand(len(rows), task.response_tokens))
    rewards = _grade(tokenizer, responses, rows)
    groups = rewards.view(-1, GROUP_SIZE)
    advantages = (groups - groups.mean(1, keepdim=True)) / (groups.std(1, keepdim=True) + 1e-4)
    batch = Batch(rows, prompts, responses, Outcomes(rewards, rewards, advantages.flatten(), GROUP_SIZE))
    with torch.no_grad():
        return replace(batch, outcomes=replace(batch.outcomes, log_probs=log_probs(model, batch)))


def log_probs(model: Any, batch: Batch) -> Tensor:
    """(B, T), of the responses' tokens."""
    tokens = batch.tokens
    logits = model(torch.cat([batch.prompts, tokens[:, :-1]], dim=1), logits_to_keep=tokens.size(1)).logits
    return logits.log_softmax(-1).gather(-1, tokens[..., None])[..., 0]


def true_advantages(model: Any, tokenizer: Any, task: Task, batch: Batch) -> Tensor:
    """(B, T): the change that each token makes to the share of sampled continuations that succeed."""
    rows = [row for row in batch.rows for _ in range(CONTINUATIONS)]
    prompts, tokens = (x.repeat_interleave(CONTINUATIONS, dim=0) for x in (batch.prompts, batch.tokens))
    # Every prefix continues with the same random numbers, so a token that changes nothing gets exactly 0.
    draws = torch.rand(len(rows), task.response_tokens)
    values = []
    for t in range(tokens.size(1)):
        rests = sample(model, torch.cat([prompts, tokens[:, :t]], dim=1), draws[:, t:])
        whole = [start + rest for start, rest in zip(tokens[:, :t].tolist(), rests, strict=True)]
        values.append(_grade(tokenizer, whole, rows).view(-1, CONTINUATIONS).mean(1))
    rewards = batch.outcomes.rewards[:, None]
    before = torch.where(batch.mask, torch.stack(values, dim=1), rewards)  # (B, T)
    return torch.cat([before, rewards], dim=1).diff(dim=1)


def gradients(model: Any, batch: Batch, advantages: dict[str, Tensor]) -> dict[str, Tensor]:
    """For each rule, the gradient of Σ Â_t log π(y_t), as one vector."""
    logps = log_probs(model, batch)
    return {
        name: torch.nn.utils.parameters_to_vector(
            torch.autograd.grad(logps, list(model.parameters()), credit, retain_graph=True)
        )
        for name, credit in advantages.items()
    }


def gradient_quality(estimates: Tensor, unbiased: Tensor) -> dict[str, float]:
    """Compare two gradients, (N, parameters) each, of the same N batches.

    `cosine` is between their expectations: 1 means no bias. `noise` is a batch's variance over the squared mean.
    """

    def product_of_means(a: Tensor, b: Tensor) -> Tensor:
        # Leaving out each batch's product with itself leaves out the noise, which would swamp the rest.
        return (a.sum(0) @ b.sum(0) - (a * b).sum()) / (len(a) * (len(a) - 1))

    signal = product_of_means(estimates, estimates)
    cosine = product_of_means(estimates, unbiased) / (signal * product_of_means(unbiased, unbiased)).sqrt()
    return {"cosine": round(cosine.item(), 3), "noise": round((estimates.var(0).sum() / signal).item(), 2)}


def analyse(models: Path, task_name: str) -> dict[str, Any]:
    task, tokenizer, rng = TASKS[task_name], build_tokenizer(), random.Random(0)
    policy, teacher = (warmed_model(models, task.family, teacher) for teacher in (False, True))
    for model in (policy, teacher):
        add_fused_lm_head(model)
    creditors = {
        name: Creditor(METHODS[name], teacher if "teacher" in METHODS[name] else policy, tokenizer) for name in RULES
    }
    torch.manual_seed(0)
    per_batch, credits, truths = [], [], []
    for index in range(BATCHES):
        batch = draw_batch(policy, tokenizer, task, rng.sample(training_problems(task_name), PROMPTS))
        scored: dict[tuple[bool, str], Tensor] = {}
        advantages = {name: creditor.advantages(batch, scored) for name, creditor in creditors.items()}
        # The reward less its group's mean gives the gradient of accuracy itself, up to a constant factor.
        groups = batch.outcomes.rewards.view(-1, GROUP_SIZE)
        unbiased = (groups - groups.mean(1, keepdim=True)).view(-1, 1) * batch.mask
        per_batch.append(gradients(policy, batch, advantages | {"unbiased": unbiased}))
        if index >= BATCHES - TRUTH_BATCHES:
            truths.append(true_advantages(policy, tokenizer, task, batch)[batch.mask])
            credits.append({name: credit[batch.mask] for name, credit in advantages.items()})

    def measures(name: str) -> dict[str, float]:
        pairs = torch.stack([torch.cat([credit[name] for credit in credits]), torch.cat(truths)])
        estimates, reference = (torch.stack([one[key] for one in per_batch]) for key in (name, "unbiased"))
        found = {"correlation": pairs.corrcoef()[0, 1].item(), **creditors[name].rule.metrics()}
        return {key: round(value, 3) for key, value in found.items()} | gradient_quality(estimates, reference)

    return {"task": task_name, "rules": {name: measures(name) for name in RULES}}


def _grade(tokenizer: Any, responses: list[list[int]], rows: list[dict[str, str]]) -> Tensor:
    texts = tokenizer.backend_tokenizer.decode_batch(responses, skip_special_tokens=True)
    return torch.tensor(exact_reward(texts, [row["answer"] for row in rows]))
