"""The options of `oppo-trl eval`. A flag wins over the recipe, and the recipe over what the run was trained with."""

import argparse
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..evaluation.options import EvalOptions
from ..evaluation.trained_as import REWARD_OPTIONS, Training, check_functions, from_run, from_settings, is_run
from ..runs.provenance import saved_settings
from .flags import add_flags, checked_values, load_recipe, training_keys, with_switch_values

_FLAGS = {option.name: option for option in fields(EvalOptions) if "help" in option.metadata}
# A training recipe's output_dir is the run's, its dtype the optimiser's, and its seed not that of the samples.
_SAME_IN_TRAINING = (
    *("model_name_or_path", "model_revision", "trust_remote_code"),
    *("max_completion_length", "temperature", "top_p", "top_k", "allow_code_execution", "code_workers"),
)


@dataclass(frozen=True)
class Request:
    evaluations: list[EvalOptions]  # one for each data set
    notes: list[str]
    warnings: list[str]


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
    add_flags(parser, EvalOptions, several=["dataset_name"])
    return parser


def read_request(argv: Sequence[str]) -> Request:
    parser = _parser()
    given = vars(parser.parse_args(with_switch_values(argv, _FLAGS.values())))
    if (run := given.pop("run", None)) and given.setdefault("model_name_or_path", run) != run:
        raise InputError(f"Both {run} and --model_name_or_path are given. Keep one.")
    like, config = given.pop("like", None), given.pop("config", None)
    recipe = _from_recipe(config, parser, given) if config else Training()
    chosen = _overrule(recipe.options, given)

    notes, doubts = [], recipe.doubts
    folder = Path(like or chosen.get("model_name_or_path") or "").expanduser()
    if like and not is_run(folder):
        raise InputError(f"{like} is not a run of oppo-trl. Give --like its output_dir, or one of its checkpoints.")
    if like or (chosen.get("model_name_or_path") and folder.is_dir()):
        trained = from_run(folder)
        whole = _overrule(trained.options, chosen)
        taken = {name: value for name, value in whole.items() if name in _FLAGS and name not in chosen}
        for name, why in trained.needs.items():
            if name not in chosen and not chosen.get("completions_file"):
                raise InputError(why)
        check_functions(taken, folder)
        if taken:
            shown = (f"{name} {json.dumps(value, ensure_ascii=False)}" for name, value in taken.items())
            notes.append(f"As {folder} was trained: {', '.join(shown)}.")
        chosen = whole
        # A training recipe settles these, even by leaving them out.
        settled = ("instruction", "reward_funcs") if "likely_columns" in recipe.options else ()
        doubts = {name: text for name, text in trained.doubts.items() if name not in settled} | doubts
    if chosen.get("completions_file"):
        doubts = {name: text for name, text in doubts.items() if name in ("reward_funcs", "problems")}
    warnings = [text for name, text in doubts.items() if name not in chosen]
    return Request(_for_each_set(chosen), notes, warnings)


def _overrule(weaker: dict[str, Any], stronger: dict[str, Any]) -> dict[str, Any]:
    dropped = set()
    if stronger.get("reward_funcs", weaker.get("reward_funcs")) != weaker.get("reward_funcs"):
        dropped |= {*REWARD_OPTIONS, "untouched"}
    if "dataset_name" in stronger:
        dropped |= {"dataset_config", "dataset_split"} if "dataset_name" in weaker else set()
    return {name: value for name, value in weaker.items() if name not in dropped} | stronger


def _from_recipe(path: str, parser: argparse.ArgumentParser, given: dict[str, Any]) -> Training:
    recipe = load_recipe(path, _FLAGS)
    if recipe.keys() <= _FLAGS.keys():
        return Training(checked_values(recipe, parser))
    found = from_settings(recipe)
    keys = found.options | {name: recipe.get(name) for name in _SAME_IN_TRAINING}
    keys |= {name: value for name, value in recipe.items() if name in _FLAGS and name not in training_keys()}
    prefix = "eval_" if recipe.get("eval_dataset_name") else ""
    keys |= {name: recipe.get(prefix + name) for name in ("dataset_name", "dataset_config")}
    keys["dataset_split"] = keys.get("dataset_split") or recipe.get("dataset_test_split")
    found.options = checked_values(keys, parser)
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
