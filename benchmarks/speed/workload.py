"""The model, the prompts and the fixed rollouts that every trainer is given."""

import math
import random
from dataclasses import dataclass
from pathlib import Path

from datasets import Dataset
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoModelForCausalLM, PreTrainedTokenizerBase, PreTrainedTokenizerFast, Qwen3Config, set_seed

from oppo_trl.prompts import encode_prompt, plain_text

GROUP = 8
CHAT_TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def save_model(folder: Path, problems: Dataset) -> str:
    """A random Qwen3 of 9M parameters. Its vocabulary is small so that, as in real models, the layers outweigh it."""
    backend = ByteLevelBPETokenizer()
    texts = [plain_text(prompt) for prompt in problems["prompt"][:4000]]
    specials = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    backend.train_from_iterator(texts, vocab_size=4096, special_tokens=specials, show_progress=False)
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=backend._tokenizer, pad_token=specials[0], eos_token=specials[2], chat_template=CHAT_TEMPLATE
    )
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=384,
        intermediate_size=1152,
        num_hidden_layers=4,
        num_attention_heads=6,
        num_key_value_heads=3,
        head_dim=64,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
    )
    set_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@dataclass
class Workload:
    """One step's problems, and GROUP responses to each."""

    problems: Dataset
    prompt_ids: list[list[int]]
    responses: list[list[int]]
    mixed_order: list[int]  # the first n of these groups are the mixed ones

    @classmethod
    def draw(
        cls, problems: Dataset, tokenizer: PreTrainedTokenizerBase, groups: int, max_length: int, seed: int
    ) -> "Workload":
        rng = random.Random(seed)
        chosen = problems.select(rng.sample(range(len(problems)), groups))
        prompt_ids = [encode_prompt(tokenizer, prompt) for prompt in chosen["prompt"] for _ in range(GROUP)]
        # Log-normal lengths around half the budget, so that a few responses reach it.
        lengths = [max(2, min(max_length, round(max_length / 2 * math.exp(rng.gauss(0, 0.45))))) for _ in prompt_ids]
        responses = [rng.choices(range(3, len(tokenizer)), k=n - 1) + [tokenizer.eos_token_id] for n in lengths]
        return cls(chosen, prompt_ids, responses, rng.sample(range(groups), groups))

    def rewards(self, mixed_share: float) -> list[float]:
        mixed = self.mixed_order[: round(mixed_share * len(self.mixed_order))]
        return [float(row // GROUP in mixed and row % 2 == 0) for row in range(len(self.responses))]
