"""Rewards that give a random model mixed groups. The train command loads them by name."""

import json
from pathlib import Path

from torch.distributed.tensor import DTensor


def alternate(completion_ids, **_):
    return [float(i % 2) for i in range(len(completion_ids))]


def needs_a_start(completions, **_):
    """Half of the responses that begin as the worked solutions do are right, and no other is."""
    texts = [text if isinstance(text, str) else text[0]["content"] for text in completions]
    return [float(text.startswith("So") and i % 2) for i, text in enumerate(texts)]


def begins_as_the_solution(completions, **_):
    return [float((text if isinstance(text, str) else text[0]["content"]).startswith("So ")) for text in completions]


def is_sharded(model):
    return all(hasattr(weight, "ds_id") or isinstance(weight, DTensor) for weight in model.parameters())


def alternate_and_report(completion_ids, log_metric, **_):
    """Also writes down how this rank is really set up: a wrong config tends to fall back in silence."""
    trainer = log_metric.__self__
    accelerator, teacher = trainer.accelerator, trainer.teacher_model
    plugin = accelerator.state.deepspeed_plugin
    report = {
        "kind": accelerator.distributed_type.value,
        "ranks": accelerator.num_processes,
        "stage": plugin and plugin.zero_stage,
        "offload": bool(plugin) and plugin.offload_param_device == "cpu",
        "teacher_sharded": None if teacher is None else is_sharded(teacher),
    }
    Path(trainer.args.output_dir).with_name(f"rank{accelerator.process_index}.json").write_text(json.dumps(report))
    return alternate(completion_ids)
