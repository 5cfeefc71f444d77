"""Several responses in one row, with no padding and each shared prompt once.

Every layer but attention treats tokens one by one, so it runs on the packed row as it is. Attention alone sees the
sequences spread out again, each with its own copy of its prompt: see `attention.py`.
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
    """The inputs of one packed pass over N tokens, on the CPU."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        ids, labels, positions = [], [], []
        stems: dict[bytes, Tensor] = {}  # a prompt but for its last token -> where it lies in the row
        self.sequences: list[Tensor] = []  # for each pair, the places of its tokens in the row
        self.spans: list[slice] = []  # for each pair, the places that predict its response
        size = 0
        for prompt, response in pairs:
            # Each response keeps its own copy of the prompt's last token, whose output predicts its first token.
            stem = prompt[:-1]
            key = stem.numpy().tobytes()
            if key not in stems:
                stems[key] = torch.arange(size, size + len(stem))
                ids.append(stem)
                labels.append(torch.full_like(stem, IGNORED))
                positions.append(torch.arange(len(stem)))
                size += len(stem)
            ids += [prompt[-1:], response[:-1]]
            labels.append(response)
            positions.append(torch.arange(len(stem), len(stem) + len(response)))
            self.sequences.append(torch.cat([stems[key], torch.arange(size, size + len(response))]))
            self.spans.append(slice(size, size + len(response)))
            size += len(response)
        self.input_ids, self.labels, self.position_ids = (torch.cat(x) for x in (ids, labels, positions))  # (N,)

    def model_inputs(self) -> dict[str, Any]:
        return {
            "input_ids": self.input_ids[None],
            "position_ids": self.position_ids[None],
            "shift_labels": self.labels[None],
            # How many sequences hold each token. Attention reads only that none is 0. A router's balancing loss
            # weighs tokens by it, and so counts a shared prompt as often as an unpacked batch would.
            "attention_mask": torch.cat(self.sequences).bincount()[None],
        }
