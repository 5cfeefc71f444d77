"""Scores held against the known first wrong token of sampled responses: far cheaper than a training run."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, GenerationConfig, set_seed

from oppo_trl.oracle import Oracle
from oppo_trl.oracle.hints import add_hint
from oppo_trl.passes.generate import generate
from oppo_trl.passes.packing import Pair
from oppo_trl.prompts import encode_prompt
from oppo_trl.trl_compat import pad

from .tasks import TASKS, is_right
from .training import DEVICE, GROUP, pairs_of, warmed_up

Case = dict[str, Any]  # a wrong response, its problem, its first wrong token and a right and a wrong sibling


def wrong_responses(model: Any, tokenizer: Any, task: str, problems: int) -> list[Case]:
    """From the groups that hold a right response and two unlike wrong ones, so that every hint below exists."""
    set_seed(0)
    rows = TASKS[task].problems(problems, "test")
    references = pairs_of(tokenizer, rows)
    prompts = [pair.prompt for pair in references for _ in range(GROUP)]
    ids, mask = pad(prompts, 0, "left"), pad([torch.ones_like(prompt) for prompt in prompts], 0, "left")
    end = tokenizer.eos_token_id
    config = GenerationConfig(
        max_new_tokens=TASKS[task].token_limit, eos_token_id=end, pad_token_id=end, do_sample=True, top_k=0
    )
    sampled = generate(model, input_ids=ids.to(DEVICE), attention_mask=mask.to(DEVICE), generation_config=config)
    cases = []
    for row, reference, group in zip(rows, references, sampled[:, ids.size(1) :].split(GROUP), strict=True):
        responses = {
            tokenizer.decode(r, skip_special_tokens=True): r[: [*r, end].index(end) + 1] for r in group.tolist()
        }
        right = [text for text in responses if is_right(text, row["answer"])]
        wrong = [text for text in responses if text not in right]
        for i, text in enumerate(wrong[:3] if right and len(wrong) > 1 else []):
            first = len(os.path.commonprefix([responses[text], reference.response.tolist()]))
            cases.append(row | {"ids": responses[text], "first": first, "right": right[0], "wrong": wrong[i - 1]})
    return cases


def screen(name: str, teacher: str, task: str, cache: Path, problems: int = 48) -> dict[str, Any]:
    """For each score, the share of wrong responses whose lowest-scoring token is their first wrong one."""
    model, tokenizer = warmed_up(name, task, cache)
    cases = wrong_responses(model.eval(), tokenizer, task, problems)

    def scores_of(oracle: Oracle, hint: Callable[[Case], str]) -> list[Tensor]:
        prompts = [torch.tensor(encode_prompt(tokenizer, add_hint(case["prompt"], hint(case)))) for case in cases]
        pairs = [Pair(prompt, torch.tensor(case["ids"])) for prompt, case in zip(prompts, cases, strict=True)]
        return [scores.log_probs.cpu() for scores in oracle.scorer.score(oracle.model, pairs)]

    def hits(scores: list[Tensor], less: list[Tensor] | None = None) -> float:
        differences = scores if less is None else [a - b for a, b in zip(scores, less, strict=True)]
        return round(
            sum(int(d.argmin()) == c["first"] for d, c in zip(differences, cases, strict=True)) / len(cases), 3
        )

    own = Oracle(model, tokenizer)
    plain, answer = scores_of(own, lambda case: ""), scores_of(own, lambda case: f"The answer is {case['answer']}.")
    sibling = scores_of(own, lambda case: f"A right response:\n{case['right']}")
    larger = Oracle(AutoModelForCausalLM.from_pretrained(teacher, dtype=torch.float32, device_map=DEVICE), tokenizer)
    found = {
        "the policy's own doubt": hits(plain),
        "the answer": hits(answer, plain),
        "the answer, against a wrong one": hits(
            answer, scores_of(own, lambda case: f"The answer is {int(case['answer']) + 7}.")
        ),
        "a right sibling": hits(sibling, plain),
        "a right sibling, against a wrong one": hits(
            sibling, scores_of(own, lambda case: f"A right response:\n{case['wrong']}")
        ),
        "the teacher, with the solution": hits(
            scores_of(larger, lambda case: f"A worked solution:\n{case['solution']}"),
            scores_of(larger, lambda case: ""),
        ),
    }
    return {"model": name, "task": task, "responses": len(cases), "hits": found}
