"""The options of `oppo-trl eval`. A flag wins over the recipe, and the recipe over what the run was trained with."""

import argparse
import difflib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_args, get_origin

from ..errors import InputError
from ..evaluation.options import EvalOptions
from ..evaluation.trained_as import REWARD_OPTIONS, Training, from_run, from_settings, refuse_bundled_rewards
from ..runs.provenance import saved_settings
from ..shared.reward_names import load_reward
from .train_flags import Inputs
from .train_recipe import read_recipe

_FLAGS = {option.name: option for option in fields(EvalOptions) if "help" in option.metadata}
# A training recipe's output_dir is the run's, its dtype the optimiser's, and its seed not that of the samples.
_SAME_IN_TRAINING = (
    *("model_name_or_path", "model_revision", "trust_remote_code"),
    *("max_completion_length", "temperature", "top_p", "top_k"),
)


@dataclass(frozen=True)
class Request:
    evaluations: list[EvalOptions]  # one for each data set
    notes: list[str]
    warnings: list[str]


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f"""{text} is not a JSON object. Quote it like '{{"name": false}}'.""")
    return value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="oppo-trl eval",
        usage="%(prog)s RUN --dataset_name SET [SET ...] [--flag VALUE ...]",
        description="Measure pass@k, with 95% intervals. A run is prompted and graded as it was trained.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("run", nargs="?", metavar="RUN", help="short for --model_name_or_path")
    parser.add_argument("--config", metavar="RECIPE", help="a training recipe, or a YAML file of these flags")
    parser.add_argument("--like", metavar="RUN", help="prompt and grade as this run was trained, to measure its base")
    for name, option in _FLAGS.items():
        kind: Any = (get_args(option.type) or [option.type])[0]
        text, choices = option.metadata["help"], option.metadata.get("choices")
        if kind is bool:
            parser.add_argument(f"--{name}", action="store_true", help=text)
            continue
        several = get_origin(kind) is list or name == "dataset_name"
        kind = get_args(kind)[0] if get_origin(kind) is list else kind
        parser.add_argument(
            f"--{name}",
            type=_json_object if kind is dict else kind,
            nargs="+" if several else None,
            choices=choices,
            metavar=None if choices else {int: "N", float: "X", dict: "JSON"}.get(kind, "TEXT"),
            help=f"{text} (default: {option.default})" if isinstance(option.default, int | float | str) else text,
        )
    return parser


def read_request(argv: Sequence[str]) -> Request:
    parser = _parser()
    given = vars(parser.parse_args(argv))
    if (run := given.pop("run", None)) and given.setdefault("model_name_or_path", run) != run:
        raise InputError(f"Both {run} and --model_name_or_path are given. Keep one.")
    like, config = given.pop("like", None), given.pop("config", None)
    recipe = _from_recipe(config, parser, given) if config else Training()
    chosen = _overrule(recipe.options, given)

    notes, doubts = [], recipe.doubts
    folder = Path(like or chosen.get("model_name_or_path") or "").expanduser()
    if like and not saved_settings(folder):
        raise InputError(f"{like} is not a run of oppo-trl. Give --like its output_dir, or one of its checkpoints.")
    if like or (chosen.get("model_name_or_path") and folder.is_dir()):
        trained = from_run(folder)
        whole = _overrule(trained.options, chosen)
        taken = {name: value for name, value in whole.items() if name in _FLAGS and name not in chosen}
        _try_rewards(taken.get("reward_funcs", []), folder)
        if taken:
            shown = (f"{name} {json.dumps(value, ensure_ascii=False)}" for name, value in taken.items())
            notes.append(f"As {folder} was trained: {', '.join(shown)}.")
        chosen = whole
        if "likely_columns" not in recipe.options:  # a training recipe settles what the folder leaves open
            doubts = trained.doubts | doubts
    if chosen.get("completions_file"):
        doubts.pop("instruction", None)
    warnings = [text for name, text in doubts.items() if name not in chosen]
    return Request(_for_each_set(chosen), notes, warnings)


def _overrule(weaker: dict[str, Any], stronger: dict[str, Any]) -> dict[str, Any]:
    dropped = set()
    if stronger.get("reward_funcs", weaker.get("reward_funcs")) != weaker.get("reward_funcs"):
        dropped |= {*REWARD_OPTIONS, "untouched"}
    if "dataset_name" in stronger:
        dropped |= {"dataset_config", "dataset_split"} if "dataset_name" in weaker else set()
    return {name: value for name, value in weaker.items() if name not in dropped} | stronger


def _try_rewards(names: list[str], folder: Path) -> None:
    refuse_bundled_rewards(names, folder)
    for name in names:
        try:
            load_reward(name)
        except InputError as error:
            raise InputError(
                f"{folder} was trained with the reward {name}. Run this where it was trained, or give --reward_funcs. "
                f"({error})"
            ) from error


def _from_recipe(path: str, parser: argparse.ArgumentParser, given: dict[str, Any]) -> Training:
    recipe = read_recipe(path)
    os.environ.update(recipe.pop("env"))
    if recipe.keys() <= _FLAGS.keys():
        return Training(_checked(recipe, parser))
    _refuse_unknown(path, recipe)
    found = from_settings(recipe)
    keys = found.options | {name: recipe.get(name) for name in _SAME_IN_TRAINING}
    keys |= {name: value for name, value in recipe.items() if name in _FLAGS and name not in _training_keys()}
    prefix = "eval_" if recipe.get("eval_dataset_name") else ""
    keys |= {name: recipe.get(prefix + name) for name in ("dataset_name", "dataset_config")}
    keys["dataset_split"] = keys.get("dataset_split") or recipe.get("dataset_test_split")
    found.options = _checked(keys, parser)
    found.options["likely_columns"] = (recipe.get("prompt_column"), recipe.get("answer_column"))
    if recipe.get("prompt_column"):
        found.options["untouched"] = False
    if "dataset_name" not in given and not prefix and Path(str(recipe.get("dataset_name"))).is_file():
        found.doubts["problems"] = f"{recipe['dataset_name']} is the training set. Give others as --dataset_name."
    if "model_name_or_path" not in given and saved_settings(Path(str(recipe.get("output_dir")))):
        found.doubts["model"] = (
            f"This is the model that the recipe starts from. For the trained one: oppo-trl eval {recipe['output_dir']}"
        )
    return found


def _training_keys() -> set[str]:
    from trl import ModelConfig

    from ..config import OPPOConfig

    return {option.name for kind in (Inputs, OPPOConfig, ModelConfig) for option in fields(kind)}


def _refuse_unknown(path: str, recipe: dict[str, Any]) -> None:
    known = [*_FLAGS, *_training_keys()]
    for name in recipe:
        if name not in known:
            guess = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name, known, n=1))
            raise InputError(f"{path} has the key {name}, which is an option of neither eval nor train.{guess}")


def _checked(keys: dict[str, Any], parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Through the parser, so that a recipe's values are checked as flags are."""
    flags = []
    for name, value in keys.items():
        if isinstance(value, list):
            flags += [f"--{name}", *map(str, value)] if value else []
        elif _FLAGS[name].type is bool and isinstance(value, bool):
            flags += [f"--{name}"] * value
        elif value is not None:
            flags.append(f"--{name}={json.dumps(value) if isinstance(value, dict) else value}")
    return vars(parser.parse_args(flags))


def _for_each_set(chosen: dict[str, Any]) -> list[EvalOptions]:
    names = list(dict.fromkeys(chosen.pop("dataset_name", [None])))
    if len(names) > 1 and chosen.get("completions_file"):
        raise InputError("A --completions_file answers one data set. Give one --dataset_name.")
    folder = chosen.pop("output_dir", None)
    if folder and len(names) == 1:
        return [EvalOptions(folder, dataset_name=names[0], **chosen)]
    if not folder:
        source = Path(chosen.get("completions_file") or chosen.get("model_name_or_path") or "").expanduser().resolve()
        title = source.stem if chosen.get("completions_file") else source.name
        folder = Path("evals", f"{source.parent.name}-{title}" if title.startswith("checkpoint-") else title)
    return [
        EvalOptions(str(Path(folder, part)), dataset_name=name, **chosen)
        for name, part in zip(names, _folder_names(names), strict=True)
    ]


def _folder_names(names: list[str | None]) -> list[str]:
    """Each set's own name, or its whole path where two share one."""
    short = [re.sub(r"(\.[a-z]\w*)+$", "", Path(name or "").name) for name in names]
    whole = [re.sub(r"[^\w.-]+", "_", name or "").strip("._") for name in names]
    parts = [
        re.sub(r"[^\w.-]+", "_", name) if short.count(name) == 1 and name.strip(".") else other
        for name, other in zip(short, whole, strict=True)
    ]
    if len(set(parts)) < len(parts):
        raise InputError("Two of the data sets would share a folder. Evaluate them in separate calls.")
    return parts
