"""Attention over a packed row, by the model's own kernel and its own masks.

While a packed pass starts, transformers' mask builder is made to return a `DeferredMask`: the arguments that it was
called with. The model hands that to each layer's attention, as it would a mask, so activation checkpointing replays it.
There the mask is built, for the whole row or for its sequences spread out. Windows, soft caps and sinks thus need
no code here. Other calls of attention pass straight through, and both changes end with the pass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from accelerate.utils import is_compiled_module
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..trl_compat.head import bare_model
from ..trl_compat.patches import AttentionWrapper, overriding, wrapping_masks
from .packing import length_buckets, round_up

_starting: ContextVar["AttentionLayout | None"] = ContextVar("oppo_packed_layout", default=None)


class AttentionLayout:
    """How a packed row attends: as it is, under a mask of its tree of prefixes, or with each sequence spread out.

    The tree has the least work where most tokens are shared. Spread out, sequences can use the plain causal kernel: in
    padded blocks, or end to end for FlashAttention, which takes no mask.
    """

    def __init__(self, sequences: Sequence[Tensor], implementation: str, pad_to_multiple_of: int | None) -> None:
        self.implementation, self.layers_seen = implementation, 0
        self.flash, self.flex = "flash" in implementation, "flex" in implementation
        size = max(int(sequence.max()) for sequence in sequences) + 1
        lengths = torch.tensor([len(sequence) for sequence in sequences])
        self._placed: dict[tuple[str, torch.device], Tensor] = {}
        # The causal kernel computes half of each sequence's square. Flex attention skips what its mask rules out.
        self.as_tree = self.flex or (implementation in ("sdpa", "eager") and 2 * size**2 <= lengths.square().sum())
        if self.as_tree:
            # A token lies just before all those that continue from it, so they are known by where they end.
            places, lasts = torch.cat(list(sequences)), torch.stack([each[-1] for each in sequences])
            positions, zeros = torch.cat([torch.arange(len(each)) for each in sequences]), places.new_zeros(size)
            self._indices = {
                "last": zeros.scatter_reduce(0, places, lasts.repeat_interleave(lengths), "amax"),
                "position": zeros.scatter(0, places, positions),
            }
            return
        if self.flash:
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
        }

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
        if layout.as_tree:
            return attention(module, *states, self._mask(states[0].size(2), device), *args, **kwargs)[0]
        if layout.flash:
            bounds, longest = layout.index("bounds", device), layout.longest
            kwargs |= {
                "cu_seq_lens_q": bounds,
                "cu_seq_lens_k": bounds,
                "max_length_q": longest,
                "max_length_k": longest,
            }
        elif layout.implementation == "sdpa" and _is_float32(states[0].dtype, device):
            attention = partial(_ungrouped, attention)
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
            if self.layout.as_tree:
                allowed = arguments["mask_function"]
                last, position = (self.layout.index(name, device) for name in ("last", "position"))
                arguments["allow_is_causal_skip"] = False
                arguments["mask_function"] = lambda b, h, q, k: (
                    (k <= q) & (q <= last[k]) & allowed(b, h, position[q], position[k])
                )
            self._built[width, device] = self.build(**arguments)
        return self._built[width, device]


class _NoMask:
    """Goes to each layer in place of the mask None, and so marks the attention of an unpacked float32 pass."""


@contextmanager
def ungrouping_heads(model: Any, config: Any) -> Iterator[None]:
    """Have an unpacked pass attend by `_ungrouped`, if it turns out to be in float32."""
    grouped = 0 < (getattr(config, "num_key_value_heads", None) or 0) < getattr(config, "num_attention_heads", 0)
    applies = grouped and config._attn_implementation == "sdpa" and bare_model(model).is_backend_compatible()
    if not applies or any(map(is_compiled_module, model.modules())):  # it would be compiled anew for each pass
        yield
        return

    def mark(build: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        mask = build(*args, **kwargs)
        return marker if mask is None and _is_float32(kwargs["dtype"], kwargs["device"]) else mask

    marker = _NoMask()
    _WRAPPER.hold(marker)  # activation checkpointing keeps it alive until the backward pass
    with wrapping_masks("sdpa", mark):
        yield


def _is_float32(dtype: torch.dtype, device: torch.device) -> bool:
    autocast = torch.is_autocast_enabled(device.type)
    return (torch.get_autocast_dtype(device.type) if autocast else dtype) == torch.float32


def _ungrouped(
    attention: Callable[..., Any], module: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any
) -> Any:
    """SDPA with a key and a value for each query head.

    Up to torch 2.13, the only CUDA kernel that takes grouped heads in float32 holds every head's (T, T) scores.
    """
    if (groups := getattr(module, "num_key_value_groups", 1)) > 1:
        key, value = (x.repeat_interleave(groups, dim=1) for x in (key, value))
    with overriding(module, num_key_value_groups=1):
        return attention(module, query, key, value, *args, **kwargs)


def _defer(build: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    layout = None if torch.compiler.is_compiling() else _starting.get()
    return build(*args, **kwargs) if layout is None else DeferredMask(layout, build, kwargs)


def _attend(
    attention: Callable[..., Any], module: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any
) -> Any:
    mask = args[0] if args else kwargs.get("attention_mask")
    if isinstance(mask, _NoMask):
        kwargs.pop("attention_mask", None)
        return _ungrouped(attention, module, query, key, value, None, *args[1:], **kwargs)
    if not isinstance(mask, DeferredMask):
        return attention(module, query, key, value, *args, **kwargs)
    kwargs.pop("attention_mask", None)
    return mask.attend(attention, module, (query, key, value), *args[1:], **kwargs), None


_WRAPPER = AttentionWrapper(_attend)
