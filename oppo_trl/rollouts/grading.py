"""From TRL's table of rewards to each total, and the rewards that we fit or add."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from trl.rewards import get_soft_overlong_punishment

from ..errors import InputError
from ..shared.fitting import fit


def fit_rewards(trainer: Any, penalty: Callable[..., Any] | None) -> None:
    """Tell our own rewards of the trainer's template and answer column, and add the length penalty as a last reward."""
    for i, reward in enumerate(trainer.reward_funcs):
        trainer.reward_funcs[i] = fit(
            reward, trainer._tokenizer, trainer.chat_template_kwargs, trainer.args.answer_column
        )
    if penalty is not None:
        trainer.reward_funcs.append(penalty)
        trainer.reward_func_names.append("length_penalty")
        trainer.reward_processing_classes.append(None)
        trainer.reward_weights = torch.cat([trainer.reward_weights, torch.tensor([trainer.args.length_penalty_factor])])


def length_penalty(args: Any) -> Callable[..., list[float]]:
    """DAPO's soft penalty: 0 until the last share of the budget, then falling evenly to −1."""
    if args.max_completion_length is None:
        raise InputError("The length penalty needs max_completion_length. Set it, or set length_penalty_factor=0.")
    ramp = max(1, round(args.length_penalty_fraction * args.max_completion_length))
    return get_soft_overlong_punishment(args.max_completion_length, ramp)


def total_rewards(table: Tensor, weights: Tensor) -> Tensor:
    """(B,) from (B, functions), weighted as TRL weighs them. NaN where every function gave None."""
    return (table * weights.to(table)).nansum(dim=1).masked_fill(table.isnan().all(dim=1), torch.nan)
