"""The two functions through which a sweep trains and scores a pretrained model, after a warm-up on the format."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, set_seed
from trl import SFTConfig, SFTTrainer

from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.passes.packing import Pair
from oppo_trl.passes.scoring import Scorer
from oppo_trl.prompts import encode_prompt
from oppo_trl.trl_compat import add_fused_lm_head

from .tasks import TASKS, Problem, is_right

GROUP, PROMPTS, TEST_PROBLEMS = 8, 4, 96
DEVICE = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")

_GRPO = {"credit": "outcome"}
METHODS: dict[str, dict[str, Any]] = {
    "grpo": _GRPO,
    "oppo": {},
    "imitate": _GRPO | {"imitate_from": "solution"},
    "restart": _GRPO | {"restart_from": "solution"},
    "doubt": {"credit": "benchmarks.llm.doubt:DoubtCredit"},
    "value": {"credit": "value"},
    "oppo-teacher": {"oracle_template": "A worked solution:\n{solution}"},
    "oppo-sibling": {"oracle_template": "A right response:\n{sibling}"},
    "imitate-words": _GRPO | {"imitate_from": "words"},
    "restart-words": _GRPO | {"restart_from": "words"},
    "sft": {"supervised": True},  # the control for imitation: every prompt's solution, and no sampling
}


def pairs_of(tokenizer: Any, problems: list[Problem]) -> list[Pair]:
    def response(problem: Problem) -> list[int]:
        return [*tokenizer(problem["solution"], add_special_tokens=False)["input_ids"], tokenizer.eos_token_id]

    return [Pair(torch.tensor(encode_prompt(tokenizer, p["prompt"])), torch.tensor(response(p))) for p in problems]


def scorer_of(model: Any) -> Scorer:
    return Scorer(model.config.get_text_config(), DEVICE, pack=True)


def chances_of_right_steps(trainer: Trainer, options: dict[str, Any]) -> list[float]:
    """The exact probability of sampling each held-out problem's reference solution: no sampling noise."""
    pairs = pairs_of(trainer.processing_class, TASKS[options["task"]].problems(TEST_PROBLEMS, "test"))
    return [scores.log_probs.sum().exp().item() for scores in scorer_of(trainer.model).score(trainer.model, pairs)]


def supervised_step(model: Any, optimizer: torch.optim.Optimizer, pairs: list[Pair]) -> None:
    (-torch.cat([each.log_probs for each in scorer_of(model).run(model, pairs)]).mean()).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()


def warmed_up(name: str, task: str, cache: Path) -> tuple[Any, Any]:
    """The model with a LoRA that has seen a few right solutions and no hint. All runs of a task start from it."""
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
    load = partial(AutoModelForCausalLM.from_pretrained, name, dtype=torch.float32, device_map=DEVICE)
    folder = cache / name.replace("/", "--") / task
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


def build_trainer(cache: Path, options: dict[str, Any]) -> Trainer:
    name, task = options.pop("model_name_or_path"), options.pop("task")
    model, tokenizer = warmed_up(name, task, cache)
    problems = TASKS[task].problems(PROMPTS * options["max_steps"], "train", seed=1 + options["seed"])
    options |= {"lr_scheduler_type": "constant", "gradient_checkpointing": False, "bf16": False}
    options |= {"logging_steps": 2, "save_strategy": "no", "report_to": "none", "disable_tqdm": True}
    if options.pop("supervised", False):
        rows = [
            {"prompt": p["prompt"], "completion": [{"role": "assistant", "content": p["solution"]}]} for p in problems
        ]
        args = SFTConfig(per_device_train_batch_size=PROMPTS, **options)
        return SFTTrainer(model, args, train_dataset=Dataset.from_list(rows), processing_class=tokenizer)
    options |= {"num_generations": GROUP, "per_device_train_batch_size": GROUP * PROMPTS}
    args = OPPOConfig(max_completion_length=TASKS[task].token_limit, **options)
    return OPPOTrainer(model, correct, args, Dataset.from_list(problems), processing_class=tokenizer)
