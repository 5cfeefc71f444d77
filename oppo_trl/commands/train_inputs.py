"""The problems and reward functions of `oppo-trl train`, read and checked before any weights load."""

import hashlib
import json
import logging
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from datasets import Dataset

from ..config import OPPOConfig
from ..data import load_problems
from ..errors import InputError
from ..evaluation.models import ModelFiles
from ..oracle.hints import add_hint, check_template, fill_template
from ..prompts import encode_prompt
from ..rewards import answer_reward
from .train_options import Inputs

logger = logging.getLogger(__name__)


def load_reward(name: str) -> Callable[..., Any]:
    """The function named by `module:function` or `file.py:function`. Modules may lie in the working directory."""
    if name == "answer_reward":
        return answer_reward
    source, _, function = name.rpartition(":")
    if not source or not function:
        raise InputError(f"reward_funcs has {name!r}. Write module:function, file.py:function or answer_reward.")
    file = Path(source).expanduser().resolve() if source.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"reward_funcs names the file {source}, which does not exist.")
    sys.path.append(str(file.parent if file else Path.cwd()))  # last, so that it hides no installed package
    try:
        module = import_module(file.stem if file else source)
    except ImportError as error:
        raise InputError(f"Cannot import {source} for reward_funcs: {error}.") from error
    if file and Path(module.__file__ or "").resolve() != file:
        raise InputError(f"Another module is already named {file.stem}. Give {source} another name.")
    if not callable(getattr(module, function, None)):
        raise InputError(f"reward_funcs names {function}, but {source} has no such function.")
    return getattr(module, function)


def load_datasets(inputs: Inputs, args: OPPOConfig, model: ModelFiles) -> tuple[Dataset, Dataset | None]:
    """The training problems, and the evaluation problems if there are any."""
    has_set = bool(inputs.eval_dataset_name or inputs.dataset_test_split)
    evaluates = args.eval_strategy != "no" or args.eval_on_start
    if has_set and not evaluates:
        raise InputError("The evaluation problems would never be used. Add --eval_strategy steps or epoch.")
    if evaluates and not has_set:
        raise InputError("Evaluation needs problems. Give --eval_dataset_name, or --dataset_test_split for a Hub set.")

    # This copy only counts tokens, and would warn of indexing errors for the very prompts that are dropped here.
    model.tokenizer.model_max_length = sys.maxsize

    def load(name: Any, config: str | None, split: str | None) -> Dataset:
        problems = load_problems(
            name,
            split=split,
            config=config,
            prompt_column=inputs.prompt_column,
            answer_column=args.answer_column,
            instruction=inputs.instruction,
            tokenizer=model.tokenizer,
            max_prompt_length=inputs.max_prompt_length,
            chat_template_kwargs=args.chat_template_kwargs,  # type: ignore[arg-type]
            seed=args.seed,
        )
        return _drop_what_cannot_fit(problems, name, args, model)

    train = load(inputs.dataset_name, inputs.dataset_config, inputs.dataset_train_split)
    if len(train) < (needed := args.generation_batch_size // args.num_generations):
        raise InputError(
            f"{inputs.dataset_name} gives {len(train)} problems, but one batch takes {needed} "
            "(generation_batch_size / num_generations). Add problems or make the batch smaller."
        )
    if inputs.eval_dataset_name:
        return train, load(inputs.eval_dataset_name, inputs.eval_dataset_config, inputs.dataset_test_split)
    if not has_set:
        return train, None
    if Path(str(inputs.dataset_name)).is_file():
        raise InputError(f"{inputs.dataset_name} is one file, with no splits. Give another as --eval_dataset_name.")
    return train, load(inputs.dataset_name, inputs.dataset_config, inputs.dataset_test_split)


def _drop_what_cannot_fit(problems: Dataset, name: str, args: OPPOConfig, model: ModelFiles) -> Dataset:
    """Drop the problems whose prompt, hint and longest completion would overrun the policy's context."""
    if args.credit != "outcome":
        check_template(args.oracle_template, problems[0])
    reads_hint = args.credit != "outcome" and not args.teacher_model_name_or_path
    colocated = args.use_vllm and args.vllm_mode == "colocate"
    limits = [limit for limit in (model.context_length, colocated and args.vllm_max_model_length) if limit]
    if not limits:
        return problems
    room = min(limits) - (args.max_completion_length or 1)
    template_kwargs: Any = args.chat_template_kwargs or {}

    def fits(row: dict[str, Any]) -> bool:
        hint = fill_template(args.oracle_template, row["answer"], row) if reads_hint else ""
        return len(encode_prompt(model.tokenizer, add_hint(row["prompt"], hint), **template_kwargs)) <= room

    kept = [i for i, row in enumerate(problems) if fits(row)]
    cause = f"a context of {min(limits)} tokens with the hint and max_completion_length={args.max_completion_length}"
    if not kept:
        raise InputError(f"No problem of {name} fits {cause}. Lower max_completion_length.")
    if len(kept) < len(problems) and args.process_index == 0:
        dropped = len(problems) - len(kept)
        logger.warning("%s: dropped %d of %d problems that do not fit %s.", name, dropped, len(problems), cause)
    return problems.select(kept)


def fingerprint(problems: Dataset) -> str:
    """The count and a digest of the prompts and answers, in order. It survives moving the file."""
    digest = hashlib.sha256()
    for row in problems.select_columns(["prompt", "answer"]):
        digest.update(json.dumps(row, sort_keys=True).encode())
    return f"{len(problems)} with digest {digest.hexdigest()[:12]}"
