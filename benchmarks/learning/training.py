"""The two functions through which a sweep trains and evaluates the toy model."""

from pathlib import Path
from typing import Any

import torch
from datasets import Dataset

from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.toy.model import build_tokenizer
from oppo_trl.toy.sampling import sample, scores
from oppo_trl.toy.tasks import TASKS, exact_reward

from .fixtures import held_out_problems, training_problems, warmed_model


def rollout(prompts: list[str], trainer: OPPOTrainer) -> dict[str, Any]:
    prompt_ids = trainer.processing_class(prompts)["input_ids"]
    draws = torch.rand(len(prompts), trainer.args.max_completion_length)
    completion_ids = sample(trainer.model, torch.tensor(prompt_ids), draws)
    return {"prompt_ids": prompt_ids, "completion_ids": completion_ids, "logprobs": None}


def build_trainer(models: Path, options: dict[str, Any]) -> OPPOTrainer:
    name, has_teacher = options["task"], options.get("teacher", False)
    task, tokenizer = TASKS[name], build_tokenizer()
    config = OPPOConfig(
        lr_scheduler_type="constant_with_warmup",
        warmup_steps=5,
        max_completion_length=task.token_limit,
        use_cpu=True,
        activation_checkpointing=False,
        logging_strategy="no",
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        **{field: value for field, value in options.items() if field not in ("task", "teacher", "weights")},
    )

    def reward(completions: list[str], **columns: Any) -> list[float]:
        return exact_reward(completions, columns[options["answer_column"]])

    return OPPOTrainer(
        model=warmed_model(models, task.family),
        args=config,
        reward_funcs=reward,
        train_dataset=Dataset.from_list(training_problems(name)),
        processing_class=tokenizer,
        rollout_func=rollout,
        teacher_model=warmed_model(models, task.family, teacher=True) if has_teacher else None,
        teacher_processing_class=tokenizer if has_teacher else None,
    )


def evaluate(trainer: OPPOTrainer, options: dict[str, Any]) -> list[float]:
    """Against the true answers, whatever training was rewarded for."""
    name = options["task"]
    return scores(trainer.model, trainer.processing_class, TASKS[name], held_out_problems(name), options["seed"])
