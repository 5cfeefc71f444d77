"""The options of an evaluation. Each field that has a help text is a flag of `oppo-trl eval`."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from ..shared.reward_names import DEFAULT_REWARD
from .benchmarks import BENCHMARKS
from .sandbox import Limits

DEFAULT_SAMPLES = 16


def _option(default: Any, text: str, **metadata: Any) -> Any:
    return field(default=default, metadata={"help": text, **metadata})


@dataclass(frozen=True)
class EvalOptions:
    output_dir: str = field(
        metadata={"help": "for results.json; the same command resumes in it (default: evals/MODEL/SET)"}
    )
    model_name_or_path: str | None = _option(None, "a Hub model, a checkpoint or a LoRA adapter")
    completions_file: str | None = _option(None, "grade these completions; a model is then used only to count tokens")
    completion_column: str | None = _option(None, "the column of that file that holds them (default: detected)")

    dataset_name: str | None = _option(None, f"each is one of {', '.join(BENCHMARKS)}, a problem file or a Hub id")
    data_dir: str | None = _option(None, "folder with local copies of the named benchmarks")
    dataset_config: str | None = _option(None, "the dataset's config")
    dataset_split: str | None = _option(None, "default: the benchmark's, else test, validation or train")
    prompt_column: str | None = _option(None, "default: detected, as in training")
    answer_column: str | None = _option(None, "default: detected, as in training")
    instruction: str | None = _option(None, "text that ends each prompt; default: the run's, else it asks for a box")
    chat_template_kwargs: dict | None = _option(None, 'JSON, such as {"enable_thinking": false}')
    max_problems: int | None = _option(None, "evaluate only the first so many", least=1)

    reward_funcs: list[str] | None = _option(None, "as for oppo-trl train (default: the run's, else answer_reward)")
    reward_weights: list[float] | None = _option(None, "as in training; they help to find the success reward")
    success_reward: str | None = _option(None, "name or position of the one that says right or wrong (default: found)")
    success_threshold: float | None = _option(None, "a response is right when that reward reaches this")

    num_samples: int | None = _option(None, f"responses for each problem (default: {DEFAULT_SAMPLES})", least=1)
    max_completion_length: int = _option(8192, "new tokens for each response", least=1)
    temperature: float = _option(1.0, "0 is greedy", least=0)
    top_p: float = _option(1.0, "1 cuts nothing off")
    top_k: int = _option(0, "0 cuts nothing off", least=0)
    seed: int = _option(0, "fixes the samples", least=0)
    sample_only: bool = _option(False, "write samples.jsonl and stop, to grade it elsewhere")

    backend: str = _option("auto", "auto is vLLM where installed", choices=("auto", "transformers", "vllm"))
    dtype: str = _option("auto", "of the weights", choices=("auto", "float32", "bfloat16", "float16"))
    batch_size: int = _option(16, "responses at a time, for transformers", least=1)
    vllm_options: dict | None = _option(None, 'JSON for vllm.LLM, such as {"tensor_parallel_size": 2}')
    model_revision: str | None = _option(None, "a branch, tag or commit on the Hub")
    trust_remote_code: bool = _option(False, "let the model's repository run its own code")

    allow_code_execution: bool = _option(False, "run the model's programs on this machine, for LiveCodeBench")
    code_seconds: float = _option(Limits.seconds, "CPU time for each test", least=0.1)
    code_memory_mb: int = _option(Limits.memory_mb, "address space for each test", least=1)
    code_workers: int = _option(4, "programs that run at once", least=1)

    train_dataset_name: str | None = _option(None, "warn of problems that also occur in this file or Hub dataset")
    train_dataset_config: str | None = _option(None, "its config")
    train_dataset_split: str | None = _option(None, "its split (default: train)")

    # What only a run or a training recipe can say
    untouched: bool | None = None  # rows go to the model and the rewards as `trl grpo` passes them; None: if it would
    likely_columns: tuple[str | None, str | None] = (None, None)  # of prompt and answer, used where the data has them
    success_state: dict | None = None  # what training had seen of each reward

    def __post_init__(self) -> None:
        for name, option in self.__dataclass_fields__.items():
            value, least = getattr(self, name), option.metadata.get("least")
            if value is not None and least is not None and not least <= value < math.inf:
                raise InputError(f"--{name} must be at least {least}, not {value}.")
        if not 0 < self.top_p <= 1:
            raise InputError(f"--top_p must be above 0 and at most 1, not {self.top_p}.")
        if not self.completions_file and not (self.model_name_or_path and self.dataset_name):
            raise InputError("Give a run or --model_name_or_path, and --dataset_name; or give --completions_file.")
        if self.completion_column and not self.completions_file:
            raise InputError("--completion_column names a column of --completions_file. Give that too.")
        if self.completions_file and self.sample_only:
            raise InputError("--completions_file samples nothing, so leave out --sample_only.")
        if self.temperature == 0 and (self.num_samples or 1) > 1 and not self.completions_file:
            raise InputError("At --temperature 0 every sample is the same. Use --num_samples 1.")

    @property
    def own_rewards(self) -> bool:
        return bool(self.reward_funcs) and self.reward_funcs != [DEFAULT_REWARD]

    @property
    def samples(self) -> int:
        return self.num_samples or (DEFAULT_SAMPLES if self.temperature > 0 else 1)

    @property
    def limits(self) -> Limits:
        return Limits(self.code_seconds, self.code_memory_mb)
