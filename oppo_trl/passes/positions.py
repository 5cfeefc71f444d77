"""Position encodings that change with the length of the longest row in a pass."""

from types import MethodType
from typing import Any

from transformers import GenerationMixin
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS


def has_rotary_positions(model: Any) -> bool:
    """Such a model reads only the distances between tokens, so padding on the left changes nothing."""
    return any(hasattr(module, "rope_type") for module in model.modules())


def positions_depend_on_length(model: Any) -> bool:
    """True of dynamic NTK, and of LongRoPE until it is pinned."""
    kinds = str([module.rope_type for module in model.modules() if hasattr(module, "rope_type")])
    return "longrope" in kinds or "dynamic" in kinds


def longrope_switch(config: Any) -> int | None:
    """The length past which LongRoPE takes its long factors. None for any other encoding."""
    rope = getattr(config.get_text_config(), "rope_parameters", None) or {}
    return rope["original_max_position_embeddings"] if rope.get("rope_type") == "longrope" else None


def pin_longrope(model: Any, length: int) -> None:
    """Give every pass the factors for sequences of `length` tokens, which is what vLLM does with its own limit.

    Transformers chooses anew in each pass, so a response's scores would depend on the rows beside it. The model's
    config is left alone, and so is what it saves.
    """
    for module in model.modules():
        if getattr(module, "rope_type", None) in ("longrope", "pinned"):
            frequencies, _ = ROPE_INIT_FUNCTIONS["longrope"](module.config, module.inv_freq.device, seq_len=length)
            module.inv_freq, module.rope_type = frequencies, "pinned"
        # These drop their cache where the factors would change, and transformers 5.19 then samples with no context.
        if isinstance(module, GenerationMixin) and module.config.model_type in ("phi3", "phimoe"):
            plain = MethodType(GenerationMixin.prepare_inputs_for_generation, module)
            module.prepare_inputs_for_generation = plain
            if hasattr(model, "base_model_prepare_inputs_for_generation"):  # peft's copy of the method
                model.base_model_prepare_inputs_for_generation = plain
