"""The problems of `oppo-trl train`, read and checked before any weights load."""

import hashlib
import json
import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from datasets import Dataset

from ..config import OPPOConfig
from ..data import find_answer_column, load_problems, read_answer
from ..errors import InputError
from ..oracle.hints import add_hint, check_template, fill_template
from ..prompts import encode_prompt
from ..shared.calls import check_signature, required_arguments
from ..shared.models import ModelFiles
from ..shared.reward_names import (
    DEFAULT_REWARD,
    TRL_ACCURACY,
    TRL_CHAT_REWARDS,
    is_trl_spelling,
    load_reward,
    trl_would_train_on,
    with_boxed_solutions,
)
from .train_flags import Inputs
from .train_sources import Origin, find_origins

logger = logging.getLogger(__name__)

_STREAM_SAMPLE = 100  # rows by which a stream is recognised


@dataclass(frozen=True)
class Problems:
    train: Any
    evaluation: Any
    untouched: bool  # the rows are the source's own, as `trl grpo` passes them

    def __iter__(self) -> Iterator[Any]:
        return iter((self.train, self.evaluation))


def reward_names(inputs: Inputs) -> list[str]:
    """The reward functions, without the reward model."""
    return inputs.reward_funcs or ([] if inputs.reward_model_name_or_path else [DEFAULT_REWARD])


def load_datasets(inputs: Inputs, args: OPPOConfig, model: ModelFiles) -> Problems:
    """The training problems, and the evaluation problems if there are any."""
    origins = find_origins(inputs, args)
    # This copy only counts tokens, and would warn of indexing errors for the very prompts that are dropped here.
    model.tokenizer.model_max_length = sys.maxsize
    untouched = _is_command_of_trl(origins[0], inputs)
    if untouched:
        args.distributed_state.print(
            f"As in trl grpo, the rows of {origins[0].name} are used as they are, with no instruction added."
        )
    train, *held_out = (_load(origin, untouched, inputs, args, model) for origin in origins)
    if not isinstance(train, Dataset):
        if args.max_steps <= 0:
            raise InputError("A stream has no length, so there are no epochs to count. Give --max_steps.")
    elif len(train) < (needed := args.generation_batch_size // args.num_generations):
        raise InputError(
            f"{origins[0].name} gives {len(train)} problems, but one batch takes {needed} "
            "(generation_batch_size / num_generations). Add problems or make the batch smaller."
        )
    return Problems(train, held_out[0] if held_out else None, untouched)


def _is_command_of_trl(origin: Origin, inputs: Inputs) -> bool:
    names = reward_names(inputs)
    if inputs.instruction is not None or inputs.prompt_column or not all(map(is_trl_spelling, names)):
        return False
    return trl_would_train_on(origin.first_row(), names)


def _load(origin: Origin, untouched: bool, inputs: Inputs, args: OPPOConfig, model: ModelFiles) -> Any:
    names = reward_names(inputs)
    rewards = [load_reward(name) for name in names]
    compares = [name for name in names if name in TRL_ACCURACY]
    if untouched:
        problems = origin.dataset()
    else:
        if origin.streamed:
            logger.warning("%s is read whole, not streamed, because its prompts must be prepared.", origin.name)
        problems = load_problems(
            origin.source,
            split=origin.split,
            config=origin.config,
            prompt_column=inputs.prompt_column,
            answer_column=args.answer_column,
            instruction=inputs.instruction,
            tokenizer=model.tokenizer,
            max_prompt_length=inputs.max_prompt_length,
            chat_template_kwargs=args.chat_template_kwargs,  # type: ignore[arg-type]
            seed=args.seed,
            require_answer=bool(compares) or any("answer" in required_arguments(reward) for reward in rewards),
        )
    row = next(iter(problems), None)
    if row is None or "prompt" not in row:
        raise InputError(f"{origin.name} has no rows with a `prompt`. Give it the columns of the training set.")
    if args.credit != "outcome":
        check_template(args.oracle_template, row)
    if (
        compares
        and not untouched
        and "solution" not in row
        and "solution" not in (args.restart_from, args.imitate_from)
    ):
        problems = with_boxed_solutions(problems)
        row = problems[0]
    for reward in rewards:
        check_signature(reward, list(row), origin.name, "Add that column, or change the function.")
    has_template = model.tokenizer.chat_template or "chat_template" in (args.chat_template_kwargs or {})
    if not has_template and (needy := [name for name in names if name in TRL_CHAT_REWARDS]):
        raise InputError(f"{needy[0]} reads chats, and {model.name} has no chat template. Use answer_reward.")
    answers = (args.answer_column or find_answer_column(row)) if untouched else "answer"
    return _drop_what_cannot_fit(problems, origin.name, answers, inputs.max_prompt_length, args, model)


def _drop_what_cannot_fit(
    problems: Any, name: str, answers: str | None, longest: int | None, args: OPPOConfig, model: ModelFiles
) -> Any:
    """Drop the problems whose prompt, hint and longest completion would overrun the policy's context."""
    reads_hint = args.credit != "outcome" and not args.teacher_model_name_or_path
    colocated = args.use_vllm and args.vllm_mode == "colocate"
    limits = [limit for limit in (model.context_length, colocated and args.vllm_max_model_length) if limit]
    context = min(limits, default=sys.maxsize)
    template_kwargs: Any = args.chat_template_kwargs or {}

    def length(prompt: Any) -> int:
        return len(encode_prompt(model.tokenizer, prompt, **template_kwargs))

    def fits(row: dict[str, Any]) -> bool:
        answer = read_answer(row, answers) if answers else None
        hint = fill_template(args.oracle_template, answer, row) if reads_hint else ""
        hinted = length(add_hint(row["prompt"], hint))
        too_long = longest is not None and hinted > longest and length(row["prompt"]) > longest
        return not too_long and hinted + (args.max_completion_length or 1) <= context

    if not isinstance(problems, Dataset):
        return problems.filter(fits)
    kept = [i for i, row in enumerate(_without_images(problems)) if fits(row)]
    cause = f"a context of {context} tokens with the hint and max_completion_length={args.max_completion_length}"
    cause += f", or max_prompt_length={longest}" if longest else ""
    if not kept:
        raise InputError(f"No problem of {name} fits {cause}. Lower max_completion_length.")
    if len(kept) == len(problems):
        return problems
    if args.process_index == 0:
        dropped = len(problems) - len(kept)
        logger.warning("%s: dropped %d of %d problems that do not fit %s.", name, dropped, len(problems), cause)
    return problems.select(kept)


def _without_images(problems: Any) -> Any:
    """Reading a row decodes its images, which takes far longer than all else here."""
    return problems.remove_columns([name for name in ("image", "images") if name in (problems.column_names or ())])


def fingerprint(problems: Any) -> str:
    """The count and a digest of the prompts and answers, in order. It survives moving the file."""
    whole = isinstance(problems, Dataset)
    digest = hashlib.sha256()
    for row in islice(_without_images(problems), None if whole else _STREAM_SAMPLE):
        kept = {"prompt": row["prompt"], "answer": row.get("answer", row.get("solution"))}
        digest.update(json.dumps(kept, sort_keys=True, default=str).encode())
    return f"{len(problems) if whole else 'a stream'} with digest {digest.hexdigest()[:12]}"
