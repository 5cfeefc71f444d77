"""One run: a warm-up on the format, then `OPPOTrainer` until a budget of sampled tokens is spent."""

import math
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback, set_seed

from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.passes.packing import Pair
from oppo_trl.passes.scoring import Scorer
from oppo_trl.prompts import encode_prompt
from oppo_trl.trl_compat import add_fused_lm_head

from .contrast import use_contrast
from .doubt import DoubtCredit
from .sampling import generate
from .tasks import TASKS, Problem, is_right

GROUP, PROMPTS, TEST_PROBLEMS = 8, 4, 96
CHECKS = (0.5, 1.0)  # shares of the budget at which the model is scored
CURVES = (
    "reward",
    "oppo/uniform_groups",
    "oppo/trust",
    "restart/success_rate",
    "restart/prefix_share",
    "imitation/groups",
)
DEVICE = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
# On a CPU the process's own time is the fair one, whatever else the machine is doing.
clock = time.process_time if DEVICE.type == "cpu" else time.perf_counter

# With no hint a group gets GRPO's update, and keeps the packing that `credit="outcome"` forgoes: the faster baseline.
_GRPO = {"oracle_template": ""}
_SOLUTION = {"oracle_template": "A worked solution:\n{solution}"}
METHODS: dict[str, dict[str, Any]] = {
    "grpo": _GRPO,
    "restart": _GRPO | {"restart_from": "solution"},
    "imitate": _GRPO | {"imitate_from": "solution"},
    "oppo": {},
    "doubt": _GRPO | {"change": lambda trainer: setattr(trainer, "credit_rule", DoubtCredit())},
    "restart-words": _GRPO | {"restart_from": "words"},
    "imitate-words": _GRPO | {"imitate_from": "words"},
    "value": {"credit": "value"},
    "oppo-teacher": _SOLUTION | {"teacher": True},
    "oppo-sibling": {"oracle_template": "A right response:\n{sibling}"},
    "contrast": {"change": use_contrast},
    "sft": {},  # the control for imitation: see `supervise`
}


@dataclass(frozen=True)
class Run:
    model: str
    task: str
    method: str
    learning_rate: float
    budget: int
    seed: int


def pairs_of(tokenizer: Any, problems: list[Problem]) -> list[Pair]:
    def response(problem: Problem) -> list[int]:
        return [*tokenizer(problem["solution"], add_special_tokens=False)["input_ids"], tokenizer.eos_token_id]

    return [Pair(torch.tensor(encode_prompt(tokenizer, p["prompt"])), torch.tensor(response(p))) for p in problems]


def scorer_of(model: Any) -> Scorer:
    return Scorer(model.config.get_text_config(), DEVICE, pack=True)


def chance_of_right_steps(model: Any, pairs: list[Pair]) -> float:
    """The exact probability of sampling the reference solution, over held-out problems: no sampling noise."""
    return sum(scores.log_probs.sum().exp().item() for scores in scorer_of(model).score(model, pairs)) / len(pairs)


def supervised_step(model: Any, optimizer: torch.optim.Optimizer, pairs: list[Pair]) -> None:
    (-torch.cat([each.log_probs for each in scorer_of(model).run(model, pairs)]).mean()).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()


def _folder(name: str, task: str, cache: Path) -> Path:
    return cache / name.replace("/", "--") / task


def first_score(name: str, task: str, cache: Path) -> float:
    """The score at which every run of a task starts."""
    if not (kept := _folder(name, task, cache) / "score.txt").exists():
        model, tokenizer = warmed_up(name, task, cache)
        add_fused_lm_head(model.get_base_model())
        test = pairs_of(tokenizer, TASKS[task].problems(TEST_PROBLEMS, "test"))
        kept.write_text(f"{chance_of_right_steps(model, test):.4f}")
    return float(kept.read_text())


def warmed_up(name: str, task: str, cache: Path) -> tuple[Any, Any]:
    """The model with a LoRA that has seen a few right solutions and no hint. All runs of a task start from it."""
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
    load = partial(AutoModelForCausalLM.from_pretrained, name, dtype=torch.float32, device_map=DEVICE)
    folder = _folder(name, task, cache)
    if not (folder / "adapter_model.safetensors").exists():
        set_seed(0)
        model = get_peft_model(
            load(), LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM")
        )
        add_fused_lm_head(model.get_base_model())
        optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=1e-3)
        pairs = pairs_of(tokenizer, TASKS[task].problems(TASKS[task].warm_up, "warm-up"))
        for start in range(0, len(pairs), 4):
            optimizer.param_groups[0]["lr"] = 1e-3 * min(1, 2 * (1 - start / len(pairs)))
            supervised_step(model, optimizer, pairs[start : start + 4])
        model.save_pretrained(folder)
    return PeftModel.from_pretrained(load(), folder, is_trainable=True), tokenizer


def correct(completions: list[Any], answer: list[str], **kwargs: Any) -> list[float]:
    return [
        float(is_right(completion[-1]["content"], gold)) for completion, gold in zip(completions, answer, strict=True)
    ]


class Counted(OPPOTrainer):
    """Counts every token that is sampled, those of restarts and of dropped groups too."""

    sampled = 0

    def _generate_single_turn(self, *args: Any, **kwargs: Any) -> Any:
        result = super()._generate_single_turn(*args, **kwargs)
        self.sampled += sum(map(len, result[0]))
        return result


class Budget(TrainerCallback):
    """Scores the model at each of `CHECKS`, off the clock, and ends the run at the last."""

    def __init__(self, trainer: Counted, budget: int, test: list[Pair]) -> None:
        self.trainer, self.budget, self.test = trainer, budget, test
        self.checks: list[dict[str, float]] = []
        self.tokens: list[int] = []
        self.start = clock()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.tokens.append(self.trainer.sampled)
        if self.trainer.sampled >= CHECKS[len(self.checks)] * self.budget:
            now = clock()
            score = chance_of_right_steps(self.trainer.model, self.test)
            self.checks.append(
                {"tokens": self.trainer.sampled, "seconds": round(now - self.start), "score": round(score, 4)}
            )
            self.start += clock() - now
            control.should_training_stop = len(self.checks) == len(CHECKS)


def supervise(model: Any, tokenizer: Any, run: Run) -> list[dict[str, float]]:
    """No sampling: each step trains on its prompts' solutions, for as many steps as the budget would have paid for."""
    task, checks, seconds = TASKS[run.task], [], 0.0
    test = pairs_of(tokenizer, task.problems(TEST_PROBLEMS, "test"))
    steps = run.budget * len(test) / (PROMPTS * GROUP * sum(len(pair.response) for pair in test))
    ends = [PROMPTS * math.ceil(share * steps) for share in CHECKS]
    pairs = pairs_of(tokenizer, task.problems(ends[-1], "train", seed=1 + run.seed))
    add_fused_lm_head(model.get_base_model())
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], run.learning_rate, weight_decay=0)
    for first, end in pairwise([0, *ends]):
        began = clock()
        for start in range(first, end, PROMPTS):
            supervised_step(model, optimizer, pairs[start : start + PROMPTS])
        seconds += clock() - began
        checks.append({"tokens": 0, "seconds": round(seconds), "score": round(chance_of_right_steps(model, test), 4)})
    return checks


def train(run: Run, teacher: str, cache: Path) -> dict[str, Any]:
    start = first_score(run.model, run.task, cache)
    model, tokenizer = warmed_up(run.model, run.task, cache)
    if run.method == "sft":
        return {"start": start, "checks": supervise(model, tokenizer, run)}
    task, settings = TASKS[run.task], dict(METHODS[run.method])
    change = settings.pop("change", None)
    if DEVICE.type == "cpu":
        model.generate = partial(generate, model)
    with tempfile.TemporaryDirectory() as folder:
        args = OPPOConfig(
            folder,
            teacher_model_name_or_path=teacher if settings.pop("teacher", False) else None,
            num_generations=GROUP,
            per_device_train_batch_size=GROUP * PROMPTS,
            max_completion_length=task.token_limit,
            learning_rate=run.learning_rate,
            lr_scheduler_type="constant",
            num_train_epochs=1,
            seed=run.seed,
            gradient_checkpointing=False,
            pad_to_multiple_of=None,
            logging_strategy="no",
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            **settings,
        )
        problems = Dataset.from_list(task.problems(run.budget // (4 * GROUP), "train", seed=1 + run.seed))
        trainer = Counted(model, correct, args, problems, processing_class=tokenizer)
        if change is not None:
            change(trainer)
        budget = Budget(trainer, run.budget, pairs_of(tokenizer, task.problems(TEST_PROBLEMS, "test")))
        trainer.add_callback(budget)
        metrics: dict[str, list[float]] = {}
        trainer.log = lambda *args, **kwargs: metrics.update(trainer._metrics["train"])  # one line, at the end
        trainer.train()
    # Each problem is new when it is sampled, so `reward` is the unaided accuracy on unseen problems.
    curves = {name: [round(x, 3) for x in metrics[name]] for name in CURVES if metrics.get(name)}
    return {"start": start, "checks": budget.checks, "tokens": budget.tokens, **curves}
