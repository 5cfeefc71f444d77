"""Everything we use of TRL beyond its public interface. A test fails by name when any of it changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from trl.chat_template_utils import get_chat_template_end_of_turn_token_id
from trl.data_utils import prepare_multimodal_messages
from trl.models.utils import prepare_deepspeed, prepare_fsdp
from trl.trainer.utils import (
    add_fused_lm_head,
    create_model_from_path,
    get_config_model_id,
    model_accepts_images,
    pad,
    split_pixel_values_by_grid,
)

__all__ = [
    "add_fused_lm_head",
    "create_model_from_path",
    "get_chat_template_end_of_turn_token_id",
    "get_config_model_id",
    "model_accepts_images",
    "pad",
    "prepare_deepspeed",
    "prepare_fsdp",
    "prepare_multimodal_messages",
    "split_pixel_values_by_grid",
]

# Methods of GRPOTrainer that we wrap, with their leading parameters.
METHODS = {
    "_calculate_rewards": ("inputs", "prompts", "completions", "completion_ids_list"),
    "_generate_and_score_completions": ("inputs",),
    "_generate_single_turn": ("prompt_ids", "images", "multimodal_fields", "num_generations"),
    "_get_per_token_logps_and_entropies": ("model", "input_ids", "attention_mask", "logits_to_keep", "batch_size"),
    "_load_optimizer_and_scheduler": ("checkpoint",),
    "_prepare_inputs": ("generation_batch",),
    "_save_optimizer_and_scheduler": ("output_dir",),
    "_set_signature_columns_if_needed": (),
}

# Attributes of a GRPOTrainer that we read or extend. The last two exist only with an `environment_factory`.
ATTRIBUTES = (
    *("_buffered_inputs", "_compute_loss", "_entropy_bonus_enabled", "_is_vlm", "_log_completion_extra", "_log_metric"),
    *("_logs", "_metrics", "_signature_columns", "_step", "_tokenizer", "_batch_environments", "_env_tools"),
)

# What `_generate_and_score_completions` returns for text: the keys with a value per completion token, and the value
# that pads each (None: the pad token) ...
PER_TOKEN_KEYS = {
    "completion_ids": None,
    "completion_mask": 0,
    "tool_mask": 1,
    "old_per_token_logps": 0,
    "ref_per_token_logps": 0,
    "sampling_per_token_logps": 0,
    "sampling_mask": -1,
}
# ... and the others.
OTHER_KEYS = ("prompt_ids", "prompt_mask", "advantages", "num_items_in_batch")
# With images it also returns some of these, of which the last two span the prompt and the completion.
TOKEN_TYPE_KEYS = ("token_type_ids", "mm_token_type_ids")
IMAGE_KEYS = (
    *("pixel_values", "image_grid_thw", "num_images", "pixel_attention_mask", "spatial_shapes", "num_tiles"),
    *("image_sizes", "image_position_ids", *TOKEN_TYPE_KEYS),
)


@contextmanager
def overriding(trainer: Any, **attributes: Any) -> Iterator[None]:
    """Set attributes for the length of one call into TRL. A method set so comes before a subclass's too."""
    own = {name: value for name, value in vars(trainer).items() if name in attributes}
    vars(trainer).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(trainer)[name]
        vars(trainer).update(own)
