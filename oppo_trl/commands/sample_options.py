"""The flags with which `oppo-trl inspect` and `oppo-trl check` sample and score, and their values from a recipe."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..check.settings import SampleSettings
from ..errors import InputError
from ..shared.calls import check_signature, reward_name
from ..shared.reward_names import TRL_ACCURACY, load_reward, split_name, with_boxed_solutions
from .train_recipe import read_recipe

# A recipe's output_dir is the run's, and its dtype is that of the optimiser's copy of the weights.
_NOT_FROM_RECIPE = {"output_dir", "dtype", "config"}


def _optional_number(text: str) -> float | None:
    return None if text.lower() in ("none", "null") else float(text)


def _switch(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError
    return text.lower() == "true"


def _json_object(text: str) -> dict[str, Any]:
    if not isinstance(value := json.loads(text), dict):
        raise ValueError
    return value


def _reader(convert: Callable[[str], Any], wanted: str, **options: Any) -> dict[str, Any]:
    def read(text: str) -> Any:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}") from None

    return {"type": read, **options}


_READERS: dict[Any, dict[str, Any]] = {
    int: _reader(int, "a whole number", metavar="N"),
    float: _reader(float, "a number", metavar="X"),
    float | None: _reader(_optional_number, "a number or none", metavar="X"),
    bool: _reader(_switch, "true or false", metavar="BOOL", nargs="?", const=True),
    dict | None: _reader(_json_object, """a JSON object, quoted like '{"name": false}'""", metavar="JSON"),
}


def parse(parser: argparse.ArgumentParser, kind: type[SampleSettings], argv: Sequence[str]) -> argparse.Namespace:
    """Add the flags of `kind` to `parser`, and read them. A flag wins over the recipe."""
    inputs = parser.add_argument_group("the model and the problems")
    for name, text in {
        "config": "a training recipe, from which the flags that it shares with this command are taken",
        "model_name_or_path": "a Hub model, a checkpoint or a LoRA adapter",
        "teacher_model_name_or_path": "the oracle (default: the model itself)",
        "dataset_name": "a problem file or a Hub id",
        "dataset_config": "the dataset's config",
        "prompt_column": "default: detected",
        "answer_column": "default: detected",
        "instruction": "text that ends each prompt (default: that of training)",
        "success_reward": "name or position of the reward function that grades (default: found)",
    }.items():
        inputs.add_argument(f"--{name}", metavar="TEXT", help=text)
    inputs.add_argument("--dataset_train_split", "--dataset_split", metavar="TEXT", help="default: train")
    inputs.add_argument("--max_prompt_length", help="leave out prompts of more tokens", **_READERS[int])
    inputs.add_argument(
        "--reward_funcs", nargs="+", metavar="TEXT", default=["answer_reward"], help="as for oppo-trl train"
    )
    settings = parser.add_argument_group("sampling and scoring")
    for setting in fields(kind):
        text = setting.metadata["help"] + ("" if setting.default is None else f" (default: {setting.default})")
        reader = _READERS.get(setting.type, {"metavar": "TEXT"})
        settings.add_argument(f"--{setting.name}", default=setting.default, help=text, **reader)

    args = parser.parse_args(argv)
    if args.config:
        shared = {name: value for name, value in read_recipe(Path(args.config)).items() if name in vars(args)}
        # Through the parser, so that a recipe's values are checked as flags are.
        flags = [flag for name in shared.keys() - _NOT_FROM_RECIPE for flag in _as_flags(name, shared[name])]
        parser.set_defaults(**vars(parser.parse_args(flags)))
        args = parser.parse_args(argv)
    return args


def given_flags(args: argparse.Namespace, argv: Sequence[str]) -> dict[str, Any]:
    """The values that the user typed, in their order, apart from defaults and a recipe's."""
    typed = [word[2:].partition("=")[0] for word in argv if word.startswith("--")]
    names = ["dataset_train_split" if name == "dataset_split" else name for name in typed]
    return {name: getattr(args, name) for name in names if name in args}


def _as_flags(name: str, value: Any) -> list[str]:
    if value is None:
        return [f"--{name}=none"] if name in ("evidence_clip", "prior_alpha") else []
    if isinstance(value, list):
        return [f"--{name}", *map(str, value)]
    return [f"--{name}={json.dumps(value) if isinstance(value, dict) else value}"]


def sampling_arguments(args: argparse.Namespace, kind: type[SampleSettings]) -> dict[str, Any]:
    """The arguments of `check_oracle` or `sample_page`, with the problems read and the output folder tried."""
    if not (args.model_name_or_path and args.dataset_name):
        raise InputError("Give both --model_name_or_path and --dataset_name, or a recipe with --config.")
    settings = {setting.name: getattr(args, setting.name) for setting in fields(kind)}
    kind(**settings)  # refuses a bad value before the slow imports
    reward = _success_reward(args.reward_funcs, args.success_reward)
    try:
        Path(args.output_dir).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.output_dir).close()
    except OSError as error:
        raise InputError(f"Cannot write in {args.output_dir}: {error.strerror}. Give another --output_dir.") from error

    from ..data import load_problems
    from ..shared.models import ModelFiles

    files = ModelFiles(args.model_name_or_path, revision=args.model_revision, trust_remote_code=args.trust_remote_code)
    problems = load_problems(
        args.dataset_name,
        split=args.dataset_train_split,
        config=args.dataset_config,
        prompt_column=args.prompt_column,
        answer_column=args.answer_column,
        instruction=args.instruction,
        tokenizer=files.tokenizer,
        max_prompt_length=args.max_prompt_length,
        chat_template_kwargs=args.chat_template_kwargs,
        seed=args.seed,
    )
    files.require_weights()
    if reward in TRL_ACCURACY and "solution" not in problems.column_names:
        problems = with_boxed_solutions(problems)
    check_signature(load_reward(reward), problems.column_names, args.dataset_name, "Name another --success_reward.")
    return settings | {
        "model": args.model_name_or_path,
        "problems": problems,
        "teacher_model": args.teacher_model_name_or_path,
        "reward_func": None if reward == "answer_reward" else load_reward(reward),
    }


def _success_reward(rewards: list[str], chosen: str | None) -> str:
    if chosen is None and len(rewards) > 1:
        import torch

        from ..shared.success import Success

        funcs = [load_reward(name) for name in rewards]
        success = Success(funcs, list(map(reward_name, funcs)), None, None)
        # With nothing sampled yet, this goes by what the functions are.
        success.judge(torch.zeros(1, len(funcs)), torch.ones(len(funcs)), 1)
        chosen = str(success.used[0])
        print(f"Grading with {rewards[int(chosen)]}. --success_reward names another.", file=sys.stderr)
    for position, reward in enumerate(rewards):
        if chosen in (None, str(position), split_name(reward)[1]):
            return reward
    raise InputError(f"success_reward is {chosen!r}. Give the function name or position of one of {rewards}.")
