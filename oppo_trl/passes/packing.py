"""Several responses in one row, with no padding and each prefix that they share once.

Every layer but attention treats tokens one by one, so it runs on the packed row as it is. Attention alone must
know the sequences: see `attention.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

IGNORED = -100


class Pair(NamedTuple):
    """A response and the prompt that it is scored under, as 1-D id tensors on the CPU."""

    prompt: Tensor
    response: Tensor

    @property
    def width(self) -> int:
        """Input positions: the last token is predicted but never read."""
        return len(self.prompt) + len(self.response) - 1


def round_up(width: int, multiple: int | None) -> int:
    return -(-width // multiple) * multiple if multiple else width


def length_buckets(widths: Sequence[int], token_budget: float = float("inf")) -> list[list[int]]:
    """Row numbers, longest first, in runs that pad to their first row with little waste."""
    buckets: list[list[int]] = []
    for row in sorted(range(len(widths)), key=lambda i: -widths[i]):
        width = widths[buckets[-1][0]] if buckets else 0
        # The constant keeps short rows together: there a kernel launch costs more than the padding.
        if buckets and widths[row] >= 0.9 * width - 32 and width * (len(buckets[-1]) + 1) <= token_budget:
            buckets[-1].append(row)
        else:
            buckets.append([row])
    return buckets


class PackedRow:
    """The inputs of one packed pass over N tokens, on the CPU.

    Two sequences share their tokens for as long as they read the same and predict the same: a system prompt, a group's
    prompt, responses that begin alike. Where they part, each has its own copy of the token that predicts its next.
    """

    def __init__(self, pairs: Sequence[Pair]) -> None:
        tokens = [_inputs_and_labels(pair) for pair in pairs]  # each (length, 2)
        self.sequences = [torch.zeros(0, dtype=torch.long)] * len(pairs)  # for each pair, its tokens' places in the row
        parts, size, before = [], 0, None
        # In sorted order, no earlier sequence shares more with this one than the one just before it does.
        for i in sorted(range(len(pairs)), key=lambda i: tokens[i].numpy().tobytes()):
            shared = 0 if before is None else _shared_length(tokens[before], tokens[i])
            positions = torch.arange(shared, len(tokens[i]))
            self.sequences[i] = torch.cat([self.sequences[before or 0][:shared], positions - shared + size])
            parts.append(torch.cat([tokens[i][shared:], positions[:, None]], dim=1))
            size, before = size + len(positions), i
        self.input_ids, self.labels, self.position_ids = torch.cat(parts).T.contiguous()  # each (N,)

    def model_inputs(self) -> dict[str, Any]:
        return {
            "input_ids": self.input_ids[None],
            "position_ids": self.position_ids[None],
            # How many sequences hold each token. Attention reads only that none is 0. A router's balancing loss
            # weighs tokens by it, and so counts a shared prefix as often as an unpacked batch would.
            "attention_mask": torch.cat(self.sequences).bincount()[None],
        }


def _inputs_and_labels(pair: Pair) -> Tensor:
    labels = torch.cat([torch.full_like(pair.prompt[1:], IGNORED), pair.response])
    return torch.stack([torch.cat(pair)[:-1], labels], dim=1)


def _shared_length(first: Tensor, second: Tensor) -> int:
    length = min(len(first), len(second))
    return int((first[:length] == second[:length]).all(dim=1).cumprod(dim=0).sum())
