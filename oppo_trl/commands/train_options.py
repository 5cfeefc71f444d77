"""The flags and recipes of `oppo-trl train`: TRL's parser, made strict about what a recipe may say."""

import argparse
import difflib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args, get_type_hints

from trl import ModelConfig, TrlParser

from ..config import OPPOConfig
from ..errors import InputError
from .train_recipe import read_recipe


def _option(text: str) -> Any:
    return field(default=None, metadata={"help": text})


@dataclass
class Inputs:
    """The problems and the rewards."""

    dataset_name: str | None = _option("The training problems: a Hub id or a file.")
    dataset_config: str | None = _option("The configuration of a Hub dataset.")
    dataset_train_split: str | None = _option("The split to train on.")
    eval_dataset_name: str | None = _option("Problems to evaluate on during training. Needs --eval_strategy.")
    eval_dataset_config: str | None = _option("The configuration of the evaluation dataset.")
    dataset_test_split: str | None = _option("The split to evaluate on: of --eval_dataset_name, else --dataset_name.")
    prompt_column: str | None = _option("The column that holds the problem. By default it is detected.")
    instruction: str | None = _option("Replaces the boxed-answer instruction. An empty text adds none.")
    max_prompt_length: int | None = _option(
        "Drop prompts of more tokens. Those that leave no room for the hint and the completion are always dropped."
    )
    reward_funcs: list[str] | None = _option(
        "Each is module:function, file.py:function, or answer_reward, which is the default."
    )


def parse(argv: Sequence[str]) -> tuple[Inputs, OPPOConfig, ModelConfig]:
    """Read flags and a recipe. A flag wins over the recipe."""
    parser = TrlParser(
        (Inputs, OPPOConfig, ModelConfig), prog="oppo-trl train", usage="%(prog)s [--config RECIPE] [--flag VALUE ...]"
    )
    parser.allow_abbrev = False
    parser.add_argument("--config", default=argparse.SUPPRESS, help="A YAML recipe, whose keys are these flags.")
    hints = {name: hint for kind in parser.dataclass_types for name, hint in get_type_hints(kind).items()}
    # Reversed, so that `--x` and not `--no_x` stands for its field.
    actions = {action.dest: action for action in reversed(parser._actions) if action.dest in hints}
    for name, action in actions.items():
        _widen(action, hints[name])

    finder = argparse.ArgumentParser(prog=parser.prog, add_help=False, allow_abbrev=False)
    finder.add_argument("--config", type=Path)
    found, flags = finder.parse_known_args(argv)
    if found.config:
        recipe = read_recipe(found.config)
        os.environ.update(recipe.pop("env"))
        if unknown := [name for name in recipe if name not in actions]:
            raise InputError(f"{found.config} has keys that are not options: {_with_guesses(unknown, actions)}.")
        parser.set_defaults_with_config(
            **{name: _recipe_value(value, actions[name], hints[name], found.config) for name, value in recipe.items()}
        )
    if unknown := parser.parse_known_args(flags)[1]:
        raise InputError(f"Unknown arguments: {_with_guesses(unknown, [f'--{name}' for name in actions])}.")
    try:
        inputs, args, model = parser.parse_args_into_dataclasses(flags, look_for_args_file=False)
    except ValueError as error:  # the dataclasses check their own fields
        raise InputError(str(error)) from error
    for name, value in (("model_name_or_path", model.model_name_or_path), ("dataset_name", inputs.dataset_name)):
        if not value:
            raise InputError(f"Give --{name}, as a flag or in the recipe.")
    return inputs, args, model


def _with_guesses(names: Sequence[str], known: Any) -> str:
    guesses = {name: difflib.get_close_matches(name, list(known), n=1, cutoff=0.7) for name in names}
    return ", ".join(f"{name} (did you mean {close[0]}?)" if close else name for name, close in guesses.items())


def _widen(action: argparse.Action, hint: Any) -> None:
    """Let an optional number be `none`, and any switch stand without a value."""
    kinds = get_args(hint)
    if type(None) in kinds and action.type in (int, float):
        action.type = _or_none(action.type)
    elif set(kinds) == {bool, type(None)}:
        action.nargs, action.const = "?", True


def _or_none(convert: Any) -> Callable[[str], Any]:
    def optional(text: str) -> Any:
        return None if text.lower() in ("none", "null") else convert(text)

    optional.__name__ = convert.__name__  # argparse names the type in its messages
    return optional


def _recipe_value(value: Any, action: argparse.Action, hint: Any, path: Path) -> Any:
    """Check a recipe's value as its flag would be checked. Argparse takes defaults on trust."""
    kinds = {getattr(kind, "__origin__", kind) for kind in (hint, *get_args(hint))}

    def convert(entry: Any) -> Any:
        if entry is False and bool not in kinds and action.dest.endswith("_strategy"):
            entry = "no"  # YAML reads a bare `no` as false
        if entry is None or isinstance(entry, dict | list) or (isinstance(entry, bool) and action.type is str):
            raise ValueError
        converted = action.type(str(entry)) if callable(action.type) else entry
        if action.choices and converted is not None and converted not in action.choices:
            raise ValueError
        return converted

    try:
        if action.nargs == "+" and value is not None:
            return [convert(entry) for entry in (value if isinstance(value, list) else [value])]
        if type(value) in kinds - {str} or (action.dest == "scale_rewards" and isinstance(value, bool)):
            return value
        return convert(value)
    except (ValueError, TypeError, argparse.ArgumentTypeError) as error:
        wanted = f"one of {', '.join(map(str, action.choices))}" if action.choices else getattr(hint, "__name__", hint)
        raise InputError(f"{path}: {action.dest} cannot be {value!r}. It takes {wanted}.") from error
