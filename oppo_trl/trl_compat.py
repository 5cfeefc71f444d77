"""Everything we use of TRL beyond its public interface. tests/test_trl_compat.py fails when any of it changes."""

from trl.chat_template_utils import get_chat_template_end_of_turn_token_id
from trl.models.utils import prepare_deepspeed, prepare_fsdp
from trl.trainer.utils import add_fused_lm_head, create_model_from_path, get_config_model_id, pad

__all__ = [
    "add_fused_lm_head",
    "create_model_from_path",
    "get_chat_template_end_of_turn_token_id",
    "get_config_model_id",
    "pad",
    "prepare_deepspeed",
    "prepare_fsdp",
]

# Methods of GRPOTrainer that we wrap, with their leading parameters.
METHODS = {
    "_calculate_rewards": ("inputs", "prompts", "completions", "completion_ids_list"),
    "_generate_and_score_completions": ("inputs",),
    "_get_per_token_logps_and_entropies": ("model", "input_ids", "attention_mask", "logits_to_keep", "batch_size"),
    "_prepare_inputs": ("generation_batch",),
}

# Attributes of a GRPOTrainer that we read or extend. The last two exist only with an `environment_factory`.
ATTRIBUTES = ("_metrics", "_step", "_tokenizer", "_entropy_bonus_enabled", "_batch_environments", "_env_tools")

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
