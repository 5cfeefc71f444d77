"""Tiny trainers and an exact evaluation, as a user would hand them to a sweep."""

import torch
from datasets import Dataset
from trl import DistillationConfig, DistillationTrainer

from tests.tiny import tiny_model, tiny_tokenizer
from tests.tiny_run import make_trainer, rows

HELD_OUT = [row["prompt"] for row in rows(90)[50:]]  # all of one length


def oppo(options):
    return make_trainer(options.pop("output_dir"), **options)


def chance_of_odd(trainer, options):
    """The exact chance that `parity` pays each problem's response."""
    ids = torch.tensor(tiny_tokenizer()(HELD_OUT)["input_ids"])
    return trainer.model(ids).logits[:, -1].softmax(-1)[:, 1::2].sum(-1)


def distillation(options):
    names = ("output_dir", "seed", "learning_rate", "max_steps", "max_completion_length", "per_device_train_batch_size")
    args = DistillationConfig(**{name: options[name] for name in names}, use_cpu=True, bf16=False, report_to="none")
    return DistillationTrainer(
        options["model_name_or_path"], tiny_model(seed=1), args, train_dataset=Dataset.from_list(rows(16))
    )
