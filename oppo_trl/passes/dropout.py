"""Whether a pass in train mode is random."""

import re

import torch

_NOISE = re.compile("drop|jitter")


def has_dropout(model: torch.nn.Module) -> bool:
    """Attention dropout, LayerDrop and router jitter are bare numbers, not modules."""
    return any(
        (isinstance(module, torch.nn.Dropout) and module.p > 0)
        or any(isinstance(rate, float) and rate > 0 and _NOISE.search(name) for name, rate in vars(module).items())
        for module in model.modules()
    )
