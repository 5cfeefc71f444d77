"""The model, the prompts and the fixed rollouts that every trainer is given."""

import math
import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datasets import Dataset
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerBase, PreTrainedTokenizerFast, set_seed

from oppo_trl import load_problems
from oppo_trl.prompts import encode_prompt, plain_text

GROUP = 8
CHAT_TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
_LOCAL = {"sliding_window": 128, "layer_types": ["sliding_attention"] * 3 + ["full_attention"]}
_LONGROPE = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 32, "long_factor": [4.0] * 32}
FAMILIES: dict[str, dict[str, Any]] = {
    "llama": {},
    "gemma3_text": _LOCAL,
    "smollm3": {},
    "granite": {},
    "olmo3": _LOCAL,
    "ministral3": {},
    "exaone4": _LOCAL,
    "phi3": {"rope_parameters": _LONGROPE, "original_max_position_embeddings": 4096, "max_position_embeddings": 16384},
    "qwen3_moe": {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 576},
    "lfm2": {"layer_types": ["conv", "conv", "full_attention", "conv"], "block_auto_adjust_ff_dim": False},
}


SYSTEM = (
    "You are a patient teacher of arithmetic. Work each problem one step at a time, write each step as an equation on "
    "a line of its own, and do not skip a step. Then state the final answer in one short sentence."
)


def with_opening() -> Dataset:
    """The laptop recipe's problems after a system prompt. With their worked example, they share about 110 tokens."""
    system = {"role": "system", "content": SYSTEM}
    return load_problems("practice-sums", instruction="").map(lambda row: {"prompt": [system, *row["prompt"]]})


def save_model(folder: Path, problems: Dataset, family: str = "qwen3") -> str:
    """A random model of 9M parameters. Its vocabulary is small so that, as in real models, the layers outweigh it."""
    backend = ByteLevelBPETokenizer()
    texts = [plain_text(prompt) for prompt in problems["prompt"][:4000]]
    specials = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    backend.train_from_iterator(texts, vocab_size=4096, special_tokens=specials, show_progress=False)
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=backend._tokenizer, pad_token=specials[0], eos_token=specials[2], chat_template=CHAT_TEMPLATE
    )
    config = AutoConfig.for_model(
        family,
        vocab_size=len(tokenizer),
        hidden_size=384,
        intermediate_size=1152,
        num_hidden_layers=4,
        num_attention_heads=6,
        num_key_value_heads=3,
        head_dim=64,
        tie_word_embeddings=True,
        bos_token_id=None,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
        **FAMILIES.get(family, {}),
    )
    set_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@dataclass
class Workload:
    """One step's problems, and a group of responses to each."""

    problems: Dataset
    prompt_ids: list[list[int]]
    responses: list[list[int]]
    mixed_order: list[int]  # the first n of these groups are the mixed ones
    seed: int

    @classmethod
    def draw(
        cls,
        problems: Dataset,
        tokenizer: PreTrainedTokenizerBase,
        groups: int,
        max_length: int,
        seed: int,
        size: int = GROUP,
    ) -> "Workload":
        rng = random.Random(seed)
        chosen = problems.select(rng.sample(range(len(problems)), groups))
        prompt_ids = [encode_prompt(tokenizer, prompt) for prompt in chosen["prompt"] for _ in range(size)]
        # Log-normal lengths around half the budget, so that a few responses reach it. Every group has the same ones,
        # so that half of the groups are half of the work.
        lengths = [
            max(2, min(max_length, round(max_length / 2 * math.exp(rng.gauss(0, 0.45))))) for _ in range(size)
        ] * groups
        responses = [rng.choices(range(3, len(tokenizer)), k=n - 1) + [tokenizer.eos_token_id] for n in lengths]
        return cls(chosen, prompt_ids, responses, rng.sample(range(groups), groups), seed)

    @property
    def group_size(self) -> int:
        return len(self.responses) // len(self.problems)

    def rewards(self, mixed_share: float) -> list[float]:
        mixed = self.mixed_order[: round(mixed_share * len(self.mixed_order))]
        return [float(row // self.group_size in mixed and row % 2 == 0) for row in range(len(self.responses))]
