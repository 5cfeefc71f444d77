"""transformers' `generate`, with every prefix that rows have in common computed once.

The opening of all prompts is read once, the rest of each different prompt once, and responses share a row of the pass
until they differ. A finished response leaves the pass. transformers still prepares every sampling option, and the draw
is made over the whole batch, so the same seed gives the same tokens.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from accelerate.utils import is_peft_model
from torch import Tensor
from transformers import Cache, DynamicCache, GenerationConfig
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer
from transformers.integrations import is_deepspeed_zero3_enabled, is_fsdp_managed_module

from .dropout import has_dropout
from .positions import positions_depend_on_length
from .proof import why_only_trls_pass

_TEXT_INPUTS = {"attention_mask", "position_ids", "use_cache", "logits_to_keep"}


class _Unsupported(Exception):
    """An option needs transformers' own loop. It is raised before any random number is drawn."""


def why_not_shared(model: Any) -> str | None:
    """Why `generate` leaves this model to transformers, if it does."""
    adapter = model.active_peft_config if is_peft_model(model) else None
    if is_deepspeed_zero3_enabled() or any(map(is_fsdp_managed_module, model.modules())):
        return "sharded ranks must run equally many passes"
    if model.training and (has_dropout(model) or hasattr(model.get_input_embeddings(), "neftune_noise_alpha")):
        return "TRL samples with dropout on, which differs for each row"
    if reason := why_only_trls_pass(model):
        return reason
    if adapter is not None and adapter.is_prompt_learning:
        return "the adapter goes by a token's place in its row"
    if positions_depend_on_length(model) or getattr(model.config.get_text_config(), "attn_temperature_tuning", False):
        return "its positions depend on the length of a pass"
    return None


def generate(
    model: Any,
    *args: Any,
    stock: Callable[..., Any] | None = None,
    entropies: list[Tensor] | None = None,
    **kwargs: Any,
) -> Any:
    """What `model.generate(*args, **kwargs)` returns, and by that call where prefixes cannot be shared.

    `stock` stands for `model.generate`. Where prefixes are shared, `entropies` gains a (B, T) tensor: the entropy at
    each new token, at the sampling temperature.
    """
    stock = stock or model.generate
    plain = len(args) <= 1 and kwargs.keys().isdisjoint({"streamer", "assistant_model", "custom_generate"})
    if plain and not why_not_shared(model):
        try:
            return stock(*args, custom_generate=partial(_sample, entropies), **kwargs)
        except _Unsupported:
            pass
    return stock(*args, **kwargs)


def _sample(
    entropies: list[Tensor] | None,
    model: Any,
    input_ids: Tensor,
    logits_processor: Callable[..., Tensor],
    stopping_criteria: Any,
    generation_config: GenerationConfig,
    **model_kwargs: Any,
) -> Tensor:
    rows = _SharedRows(model, generation_config, model_kwargs)
    logits = rows.read_prompts(input_ids)
    pads = any(hasattr(criterion, "eos_token_id") for criterion in stopping_criteria)
    pad = generation_config.pad_token_id
    if pads and pad is None:
        pad = torch.tensor(generation_config.eos_token_id).view(-1)[0].item()
    going, measured = torch.ones_like(input_ids[:, 0], dtype=torch.bool), []
    while True:
        logits = logits.to(input_ids.device, torch.float32)  # (rows of the pass, V)
        if entropies is not None:
            log_probs = (logits / (generation_config.temperature or 1.0)).log_softmax(dim=-1)
            measured.append(-(log_probs.exp() * log_probs).nansum(dim=-1)[rows.row_of])
        scores = logits_processor(input_ids, logits[rows.row_of])  # (B, V)
        tokens = torch.multinomial(scores.softmax(-1), 1)[:, 0] if generation_config.do_sample else scores.argmax(-1)
        tokens = tokens.masked_fill(~going, pad) if pads else tokens
        input_ids = torch.cat([input_ids, tokens[:, None]], dim=1)
        going = going & ~stopping_criteria(input_ids, None)
        if not going.any():
            break
        logits = rows.read_tokens(tokens, going if pads else torch.ones_like(going))
    if entropies is not None:
        entropies.append(torch.stack(measured, dim=1))
    return input_ids


class _SharedRows:
    """The different sequences of a batch, and their cache. `row_of[i]` is the row that holds sequence i."""

    def __init__(self, model: Any, config: GenerationConfig, model_kwargs: dict[str, Any]) -> None:
        inputs = {name: value for name, value in model_kwargs.items() if value is not None}
        caches = [name for name, value in inputs.items() if isinstance(value, Cache)]
        if len(caches) != 1 or inputs.keys() - _TEXT_INPUTS - {*caches} or model.config.is_encoder_decoder:
            raise _Unsupported
        self.model, self.cache_name, self.cache = model, caches[0], inputs[caches[0]]
        plain_cache = type(self.cache) is DynamicCache and not self.cache.offloading and not self.cache.get_seq_length()
        plain_mode = config.get_generation_mode() in ("sample", "greedy_search") and not config.return_dict_in_generate
        plain_positions = "position_ids" in inputs and inputs["position_ids"].dim() == 2
        if not (plain_cache and plain_mode and plain_positions and config.use_cache) or config.prefill_chunk_size:
            raise _Unsupported
        self.options = {name: inputs[name] for name in ("use_cache", "logits_to_keep") if name in inputs}
        self.mask: Tensor = inputs.get("attention_mask", torch.ones_like(inputs["position_ids"]))  # (rows, length)
        self.row_of: list[int] = []
        if (self.mask.long().diff(dim=1) < 0).any():  # padding anywhere but on the left
            raise _Unsupported

    def read_prompts(self, input_ids: Tensor) -> Tensor:
        """The logits of each different prompt's next token."""
        prompts = [tuple(ids[real].tolist()) for ids, real in zip(input_ids.cpu(), self.mask.bool().cpu(), strict=True)]
        numbers = {prompt: number for number, prompt in enumerate(dict.fromkeys(prompts))}
        self.row_of = [numbers[prompt] for prompt in prompts]
        width, firsts = max(map(len, numbers)), [prompts.index(prompt) for prompt in numbers]
        ids, self.mask = input_ids[firsts, -width:], self.mask[firsts, -width:]
        shared = self._read_opening(list(numbers), width) if len(numbers) > 1 else 0
        return self._forward(ids[:, shared:], self.mask, self.cache)

    def _read_opening(self, prompts: list[tuple[int, ...]], width: int) -> int:
        """Fill the cache's first columns from one pass over what all `prompts` begin with. Returns how many."""
        if {type(layer) for layer in self.cache.layers} - {DynamicLayer, DynamicSlidingWindowLayer}:
            return 0  # a recurrent state cannot be moved along its row
        first, last = min(prompts), max(prompts)
        shared = min(next((i for i, token in enumerate(first) if token != last[i]), len(first)), width - 1)
        if shared < 2:
            return 0
        ids, opening = self.mask.new_tensor([first[:shared]], dtype=torch.long), DynamicCache()
        self._forward(ids, torch.ones_like(ids), opening)
        # Each prompt is padded on the left, as transformers expects. So a shorter one has less of the opening in these
        # columns, and reads the remainder where it would otherwise read padding.
        places = (torch.arange(shared) - torch.tensor([[width - len(prompt)] for prompt in prompts])).clamp(min=0)
        for number, layer in enumerate(opening.layers):
            keys, values = (x[0][:, places.to(x.device)].transpose(0, 1) for x in (layer.keys, layer.values))
            self.cache.update(keys, values, number)  # each (rows, heads, shared, D)
        return shared

    def read_tokens(self, tokens: Tensor, going: Tensor) -> Tensor:
        """Add each unfinished sequence's new token, and return the logits of the next. A finished one borrows row 0."""
        branches: dict[tuple[int, int], int] = {}
        for i, (token, goes) in enumerate(zip(tokens.tolist(), going.tolist(), strict=True)):
            self.row_of[i] = branches.setdefault((self.row_of[i], token), len(branches)) if goes else 0
        parents, ids = tokens.new_tensor(list(branches)).T
        if [parent for parent, _ in branches] != list(range(len(self.mask))):
            self.cache.reorder_cache(parents)
        self.mask = torch.nn.functional.pad(self.mask[parents], (0, 1), value=1)
        return self._forward(ids[:, None], self.mask, self.cache)

    def _forward(self, ids: Tensor, mask: Tensor, cache: Cache) -> Tensor:
        positions = (mask.long().cumsum(dim=1) - 1).clamp(min=0)[:, -ids.size(1) :]
        inputs = {"input_ids": ids, "attention_mask": mask, "position_ids": positions, self.cache_name: cache}
        return self.model(**inputs, **self.options).logits[:, -1]
