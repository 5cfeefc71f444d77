"""What every run starts from: warmed-up models, kept on disk, and problems."""

import hashlib
import random
import re
import shutil
from functools import cache
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM

from oppo_trl.toy.model import build_model, build_tokenizer
from oppo_trl.toy.tasks import TASKS, WARM_UP_STEPS
from oppo_trl.toy.warmup import warm_up

TEACHER_STEPS = 500
TEACHER_SLIP_RATE = 0.25


def warmed_model(folder: Path, family: str, teacher: bool = False) -> Any:
    """A fresh copy of a family's policy, or of its teacher: the policy, trained on to slip half as often."""
    path = folder / (f"{family}-teacher" if teacher else family)
    if not path.exists():
        tokenizer = build_tokenizer()
        if teacher:
            model = warmed_model(folder, family)
            warm_up(model, tokenizer, family, TEACHER_STEPS, slip_rate=TEACHER_SLIP_RATE, seed=1)
        else:
            model = build_model(tokenizer)
            warm_up(model, tokenizer, family, WARM_UP_STEPS[family])
        partial = path.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        model.save_pretrained(partial)
        tokenizer.save_pretrained(partial)
        partial.rename(path)
    return AutoModelForCausalLM.from_pretrained(path)


def fingerprint(model: Any) -> str:
    """Names a model by its weights. Rounding differs between kinds of CPU, so each warms up a different one."""
    return hashlib.sha256(b"".join(p.detach().numpy().tobytes() for p in model.parameters())).hexdigest()[:8]


@cache
def training_problems(task_name: str) -> list[dict[str, str]]:
    """More problems than a run draws.

    `decoy` is the misleading hint: the answer that the bad habits give. In one row of four, `mixed` is the decoy and
    `mislabel` is random digits; elsewhere both are the answer.
    """
    task, rng = TASKS[task_name], random.Random(0)
    rows = task.problems(4000, "train")
    for index, row in enumerate(rows):
        digits = [int(digit) for digit in re.findall(r"\d", row["prompt"])]
        problem = [digits[i : i + task.terms] for i in range(0, len(digits), task.terms)]
        row["decoy"] = task.solve(problem, random.Random(0), slip_rate=1.0)[1]
        spoilt = index % 4 == 0
        row["mixed"] = row["decoy" if spoilt else "answer"]
        row["mislabel"] = "".join(rng.choices("0123456789", k=task.sums)) if spoilt else row["answer"]
    return rows


@cache
def held_out_problems(task_name: str) -> list[dict[str, str]]:
    return TASKS[task_name].problems(500, "test")
