"""The peak memory of a step at the run's own batch size, with every prompt and response at its longest."""

import resource
import sys
from dataclasses import replace

import torch
from accelerate.utils import gather_object

from ..oracle.hints import named_fields
from .findings import Findings, Measure
from .problems import GROUP, problem
from .trials import MICRO_STEPS, Paths, Response, Steps, TrialTrainer

FULLEST = 0.95  # of a device: past this, fragmentation ends a long run sooner or later
_FILLER = "Here is some background, which the question does not need. "


def check_memory(
    trainer: TrialTrainer, findings: Findings, paths: Paths, sampled: Response, max_prompt_length: int | None
) -> Steps:
    size, device = trainer.batch_size, trainer.accelerator.device
    smaller = (
        f"--per_device_train_batch_size {size // 2}" if size > 1 else "--use_peft, or a lower max_completion_length"
    )
    finding = findings.begin("memory at full length", smaller)
    context = trainer._passes.scorer.max_length or sys.maxsize
    filler = trainer._tokenizer(_FILLER, add_special_tokens=False)["input_ids"]
    columns = named_fields(trainer.args.oracle_template) - {"sibling"}
    (shortest,) = trainer._tokenize_prompts(trainer.prompts_of([problem(0, columns, "0. ")]))[0]
    spare = max(0, min(max_prompt_length or 0, context // 2) - len(shortest))
    preamble = trainer._tokenizer.decode((filler * spare)[:spare])
    # Each row begins with a number of its own, since whatever rows share is computed once.
    problems = [problem(0, columns, f"{i}. {preamble}") for i in range(MICRO_STEPS * size)]
    rows = [row | {"made_up": float(i % GROUP)} for i, row in enumerate(problems)]
    prompt_length = max(map(len, trainer._tokenize_prompts(trainer.prompts_of(rows))[0]))
    length = trainer.max_completion_length or trainer._passes.scorer.max_length or 2048
    length = max(1, min(length, context - prompt_length))

    # The second micro-step has the peak, since the first has left its gradients.
    backend, measured = torch.get_device_module(device), device.type in ("cuda", "xpu")
    if measured:
        backend.reset_peak_memory_stats()
    yield from trainer.step(replace(paths, placement=False), rows, [sampled.resized(length)] * len(rows))
    shape = f"{size} × ({prompt_length:,} + {length:,}) tokens"
    if not measured:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        finding.judge(note=f"{max(gather_object([peak])) / 1e9:.1f} GB in the largest process, for {shape}")
        return
    free, total = backend.mem_get_info()
    outside_torch = max(0, total - free - backend.memory_reserved())  # the driver, NCCL and other processes
    peak = max(gather_object([backend.max_memory_allocated() + outside_torch]))
    finding.judge(Measure("GB", peak / 1e9, FULLEST * total / 1e9, ".1f"), note=shape)
