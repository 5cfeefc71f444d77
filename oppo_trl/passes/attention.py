"""Attention over a packed row, by the model's own kernel and its own masks.

While a packed pass starts, transformers' mask builder is made to return a `DeferredMask`: the arguments that it was
called with. The model hands that to each layer's attention, as it would a mask, so activation checkpointing replays it.
There the row is spread into its sequences, and the mask is built at their size. Windows, soft caps and sinks thus need
no code here. Other calls of attention pass straight through, and both changes end with the pass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..trl_compat.patches import AttentionWrapper, wrapping_masks
from .packing import length_buckets, round_up

_starting: ContextVar["AttentionLayout | None"] = ContextVar("oppo_packed_layout", default=None)


class AttentionLayout:
    """Where a packed row's tokens lie once spread out: in padded blocks, or end to end for kernels that take that."""

    def __init__(self, sequences: Sequence[Tensor], implementation: str, pad_to_multiple_of: int | None) -> None:
        self.implementation, self.layers_seen = implementation, 0
        self.flash, self.flex = "flash" in implementation, "flex" in implementation
        size = max(int(sequence.max()) for sequence in sequences) + 1
        lengths = torch.tensor([len(sequence) for sequence in sequences])
        if self.flash or self.flex:
            blocks = [torch.cat(list(sequences))[None]]
        else:
            blocks = []  # each (rows, width): places in the packed row, with `size` for padding
            for bucket in length_buckets(lengths.tolist()):
                block = pad_sequence([sequences[i] for i in bucket], batch_first=True, padding_value=size)
                extra = round_up(block.size(1), pad_to_multiple_of) - block.size(1)
                blocks.append(torch.nn.functional.pad(block, (0, extra), value=size))
        self.shapes, self.longest = [tuple(block.shape) for block in blocks], int(lengths.max())
        spread = torch.cat([block.flatten() for block in blocks])  # (M,)
        # Copies of a shared token all give the same output, so the first will do.
        first = torch.zeros(size + 1, dtype=torch.long)
        first.scatter_reduce_(0, spread, torch.arange(len(spread)), "amin", include_self=False)
        self._indices = {
            # Padding lies after every real token of its row, where causal attention never looks: any token fills it.
            "spread": spread.clamp(max=size - 1),
            "collect": first[:size],
            "bounds": torch.nn.functional.pad(lengths.cumsum(0), (1, 0)).int(),
            "sequence": torch.arange(len(lengths)).repeat_interleave(lengths),
            "position": torch.cat([torch.arange(length) for length in lengths.tolist()]),
        }
        self._placed: dict[tuple[str, torch.device], Tensor] = {}

    def index(self, name: str, device: torch.device) -> Tensor:
        """Under a `device_map`, each layer needs the index on its own device."""
        if (name, device) not in self._placed:
            self._placed[name, device] = self._indices[name].to(device)
        return self._placed[name, device]

    @contextmanager
    def applied(self) -> Iterator[None]:
        release, token = _WRAPPER.hold(self), _starting.set(self)
        try:
            with wrapping_masks(self.implementation, _defer):
                yield
        finally:
            _starting.reset(token)
            # Activation checkpointing attends again in the backward pass, and keeps this layout alive until then.
            if not torch.is_grad_enabled():
                release()


class DeferredMask:
    def __init__(self, layout: AttentionLayout, build: Callable[..., Any], arguments: dict[str, Any]) -> None:
        self.layout, self.build, self.arguments = layout, build, arguments
        self._built: dict[tuple[int, torch.device], Any] = {}

    def attend(
        self, attention: Callable[..., Any], module: Any, states: Sequence[Tensor], *args: Any, **kwargs: Any
    ) -> Tensor:
        """Attention for query, key and value states of shape (1, heads, N, D). Returns (1, N, heads, D)."""
        layout, device = self.layout, states[0].device
        layout.layers_seen += 1
        kwargs.pop("position_ids", None)  # they describe the row, not its blocks
        if layout.flash:
            bounds, longest = layout.index("bounds", device), layout.longest
            kwargs |= {
                "cu_seq_lens_q": bounds,
                "cu_seq_lens_k": bounds,
                "max_length_q": longest,
                "max_length_k": longest,
            }
        sizes = [rows * width for rows, width in layout.shapes]
        parts = [x[0].transpose(0, 1).index_select(0, layout.index("spread", device)).split(sizes) for x in states]
        outputs = []
        for shape, *block in zip(layout.shapes, *parts, strict=True):
            query, key, value = (x.unflatten(0, shape).transpose(1, 2) for x in block)  # (rows, heads, width, D)
            mask = self._mask(shape[1], device)
            outputs.append(attention(module, query, key, value, mask, *args, **kwargs)[0].flatten(0, 1))
        return torch.cat(outputs).index_select(0, layout.index("collect", device))[None]

    def _mask(self, width: int, device: torch.device) -> Any:
        """One mask serves every row of a block. It is None wherever the plain causal kernel will do."""
        if (width, device) not in self._built:
            arguments: dict[str, Any] = self.arguments | {
                "q_length": width,
                "kv_length": width,
                "attention_mask": None,
                "device": device,
            }
            if self.layout.flex:
                allowed = arguments["mask_function"]
                sequence, position = (self.layout.index(name, device) for name in ("sequence", "position"))
                arguments["mask_function"] = lambda b, h, q, k: (
                    (sequence[q] == sequence[k]) & allowed(b, h, position[q], position[k])
                )
            self._built[width, device] = self.build(**arguments)
        return self._built[width, device]


def _defer(build: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    layout = None if torch.compiler.is_compiling() else _starting.get()
    return build(*args, **kwargs) if layout is None else DeferredMask(layout, build, kwargs)


def _attend(
    attention: Callable[..., Any], module: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any
) -> Any:
    mask = args[0] if args else kwargs.get("attention_mask")
    if not isinstance(mask, DeferredMask):
        return attention(module, query, key, value, *args, **kwargs)
    kwargs.pop("attention_mask", None)
    return mask.attend(attention, module, (query, key, value), *args[1:], **kwargs), None


_WRAPPER = AttentionWrapper(_attend)
