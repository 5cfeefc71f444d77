"""Which savings a run can take without changing its gradient, and why not the others."""

import re
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import is_peft_model
from trl import GRPOTrainer

from .positions import positions_depend_on_length

_NOISE = re.compile("drop|jitter")


@dataclass(frozen=True)
class Savings:
    """Each field is the reason why a saving is off, or None while it is on."""

    no_skipping: str | None  # of the rows whose advantages are all 0
    no_moving: str | None  # of any row to any rank and micro-step of its generation
    no_own_layout: str | None  # for the policy's passes, in place of TRL's left-padded one
    no_packing: str | None
    no_reuse: str | None  # of log-probabilities from a pass that happens anyway, for a pass in eval mode
    own_loss: bool  # a subclass has replaced TRL's


def has_dropout(model: torch.nn.Module) -> bool:
    """Whether a pass in train mode is random. Attention dropout, LayerDrop and router jitter are bare numbers."""
    return any(
        (isinstance(module, torch.nn.Dropout) and module.p > 0)
        or any(_NOISE.search(name) and isinstance(rate, float) and rate > 0 for name, rate in vars(module).items())
        for module in model.modules()
    )


def find_savings(trainer: Any, may_see_images: bool) -> Savings:
    args, model = trainer.args, trainer.model
    baseline, neftune = args.credit == "outcome", bool(args.neftune_noise_alpha)
    random = has_dropout(model) or neftune
    virtual_tokens = is_peft_model(model) and model.active_peft_config.is_prompt_learning
    own_loss = type(trainer)._compute_loss is not GRPOTrainer._compute_loss
    reads_batch = _first(
        ("the entropy bonus reads every token", trainer._entropy_bonus_enabled),
        ("top_entropy_quantile reads every token", args.top_entropy_quantile < 1),
        (
            "the router's loss reads every token (see balance_skipped_rows)",
            trainer.aux_loss_enabled and args.balance_skipped_rows,
        ),
        ("a subclass has a loss of its own", own_loss),
        ("the batch may hold images", may_see_images),
    )
    no_own_layout = _first(
        ("credit='outcome' keeps TRL's own pass", baseline),
        ("the size of NEFTune's noise depends on the shape of the pass", neftune),
        ("the adapter adds virtual tokens", virtual_tokens),
        ("the batch may hold images", may_see_images),
    )
    return Savings(
        own_loss=own_loss,
        no_skipping=_first(
            ("skip_uniform_groups is off", not args.skip_uniform_groups),
            ("the KL term (beta) reads every token", args.beta != 0),
            (reads_batch, reads_batch),
            # Other rows would draw other dropout masks.
            ("credit='outcome' follows GRPOTrainer's dropout draw for draw", baseline and random),
        ),
        no_moving=_first(
            ("credit='outcome' keeps TRL's own batches", baseline),
            ("a generation spans optimiser steps", args.gradient_accumulation_steps % args.steps_per_generation),
            ("bnpo divides by the tokens of each micro-batch", args.loss_type == "bnpo"),
            (reads_batch, reads_batch),
        ),
        no_own_layout=no_own_layout,
        no_packing=_first(
            ("pack_sequences is off", not args.pack_sequences),
            ("torch_compile is on", args.torch_compile),
            ("the adapter adds virtual tokens", virtual_tokens),
        ),
        no_reuse=_first(
            ("reuse_policy_scores is off", not args.reuse_policy_scores),
            (no_own_layout, no_own_layout),
            ("the model has dropout", random),
            ("its position encoding changes with the longest row of a pass", positions_depend_on_length(model)),
        ),
    )


def _first(*reasons: tuple[str | None, Any]) -> str | None:
    return next((reason for reason, holds in reasons if holds), None)
