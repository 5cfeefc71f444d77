"""The trainer and the evaluation that the sweeps name. `rewards` says what a setting is told of its turns."""

from typing import Any

from datasets import Dataset
from peft import LoraConfig
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

from benchmarks.steps import lake
from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.toy.model import build_model

TOY_PROMPT = ":"
PROMPT = (
    "Cross the frozen lake to the goal, and avoid the holes. Each line has your row and column, the tiles to your "
    "left, below, to your right and above, and your move: left, down, right or up.\n"
    "\n00 wall ice hole wall: down\n10 wall hole ice ice: right\n11 ice ice ice hole: down\n\nA new lake."
)


def success(reached: list[float], **kwargs: Any) -> list[float]:
    return reached


def summed(turn_rewards: list[list[float]], **kwargs: Any) -> list[float]:
    return [sum(rewards) for rewards in turn_rewards]


def by_turn(turn_rewards: list[list[float]], **kwargs: Any) -> list[list[float]]:
    return turn_rewards


def trainer(options: dict[str, Any]) -> OPPOTrainer:
    size, told, name = options.pop("size"), options.pop("rewards"), options.pop("model")
    lakes = lake.maps(size, "train", 2000)
    if name == "toy":
        given: dict[str, Any] = _toy(options["seed"])
    else:
        lora = LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM")
        given = {"model": AutoModelForCausalLM.from_pretrained(name, dtype="float32"), "peft_config": lora}

    def rollout(prompts: list[str], trainer: OPPOTrainer) -> dict[str, Any]:
        # A `rollout_func` is given only the prompts, so there each is a map, which the policy does not read.
        return lake.play(trainer.model, trainer.processing_class, TOY_PROMPT if name == "toy" else PROMPT, prompts)

    fixed: dict[str, Any] = {"success_reward": "success", "max_completion_length": 256, "lr_scheduler_type": "constant"}
    fixed |= {"save_strategy": "no", "report_to": "none", "activation_checkpointing": False, "disable_tqdm": True}
    return OPPOTrainer(
        **given,
        reward_funcs=[success, summed] if "sum" in told else [success],
        step_reward_func=by_turn if "steps" in told else None,
        args=OPPOConfig(**fixed | options),
        train_dataset=Dataset.from_dict({"prompt": lakes}),
        rollout_func=rollout,
    )


def evaluate(trainer: OPPOTrainer, options: dict[str, Any]) -> list[float]:
    """Whether one sampled episode succeeds, on each held-out map."""
    lakes = lake.maps(options["size"], "test", 200 if options["model"] == "toy" else 100)
    return trainer.rollout_func(lakes, trainer)["reached"]


def _toy(seed: int) -> dict[str, Any]:
    """The toy GPT-2 with random weights, a word for each token of the lake, and room for the longest episode."""
    words = ["<pad>", "<eos>", *lake.MOVES, *dict.fromkeys(lake.TILES.values()), *"\n:01234567"]
    backend = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, unk_token="<pad>"))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.Split(Regex(r" [a-z]+|[\s\S]"), "isolated"), decoders.Fuse()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>", eos_token="<eos>")
    return {"model": build_model(tokenizer, seed, positions=256), "processing_class": tokenizer}
