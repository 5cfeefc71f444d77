"""The options under which a model is evaluated as it was trained: from its run's folder, or from its recipe."""

import json
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..data.chats import CHOICE_INSTRUCTION, INSTRUCTION, asks_for_format
from ..errors import InputError
from ..runs.curves import reward_functions
from ..runs.folder import RunFolder, read_manifest
from ..runs.provenance import saved_settings
from ..runs.records import read_records, step_files
from ..shared.names import load_named, split_name
from ..shared.reward_names import BUILT_IN, DEFAULT_REWARD, load_reward, without_reward_model
from ..shared.stops import STOP_KEYS
from .options import EvalOptions

# These describe one list of rewards, so they are taken from one place or not at all.
REWARD_OPTIONS = ("reward_funcs", "reward_weights", "success_reward", "success_threshold", "success_state")
_POSING_OPTIONS = ("instruction", "chat_template_kwargs", "tools", "environment_factory", "max_tool_calling_iterations")
_CODE_OPTIONS = ("code_seconds", "code_memory_mb")
_RECORDED_STEPS = 5  # whose prompts are read


@dataclass
class Training:
    options: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # an option that could not be told, and what to say of it


def from_settings(settings: Mapping[str, Any]) -> Training:
    """From a recipe's keys, or from those that a run saved."""
    found = Training({name: settings.get(name) for name in (*_POSING_OPTIONS, *REWARD_OPTIONS)})
    options = found.options
    options |= {
        name: settings[name]
        for name in _CODE_OPTIONS
        if settings.get(name) != getattr(EvalOptions, name) and name in settings
    }
    generation = settings.get("generation_kwargs") or {}
    generation = json.loads(generation) if isinstance(generation, str) else generation
    options["generation_kwargs"] = {name: generation[name] for name in STOP_KEYS if name in generation} or None
    if texts := generation.get("stop_strings") or generation.get("stop"):
        found.doubts["stop_strings"] = f"Training also stopped at {texts!r}, and eval stops only at tokens."
    for name in ("reward_funcs", "reward_weights", "tools"):
        if options[name] is not None and not isinstance(options[name], list):
            options[name] = [options[name]]
    if model := settings.get("reward_model_name_or_path"):
        options |= without_reward_model(options, model)
        if not options["reward_funcs"]:
            found.doubts["reward_funcs"] = f"Training was graded by the model {model}, and answer_reward grades here."
    found.options = {name: value for name, value in options.items() if value not in (None, [])}
    return found


def from_run(folder: Path) -> Training:
    """From a run's output folder or one of its checkpoints. Empty for any other model."""
    if not (settings := saved_settings(folder)):
        return Training()
    run = folder.resolve().parent if folder.resolve().name.startswith("checkpoint-") else folder
    found = from_settings(settings)
    if found.options.get("success_threshold") == 0.5:  # saved whether or not it was chosen
        del found.options["success_threshold"]
    if "reward_funcs" not in settings:  # trained from Python
        names = [name for name in reward_functions(folder) if name != "length_penalty"]
        if names and set(names) <= set(BUILT_IN):
            found.options["reward_funcs"] = names
            # The log sorts the names, so what goes by their position is lost.
            found.options.pop("reward_weights", None)
            if found.options.get("success_reward") not in names:
                found.options.pop("success_reward", None)
        else:
            found.options = {name: value for name, value in found.options.items() if name not in REWARD_OPTIONS}
            found.doubts["reward_funcs"] = (
                f"{folder} was trained with {', '.join(names) or 'rewards'} of a script's own, and answer_reward "
                "grades here. Give --reward_funcs file.py:function to grade as it did."
            )
    has_environment = "environment_factory" in found.options
    if found.options.get("reward_funcs") == [DEFAULT_REWARD] and not has_environment:
        found.options = {name: value for name, value in found.options.items() if name not in REWARD_OPTIONS}
    elif "reward_funcs" in found.options or has_environment:
        found.options["success_state"] = _success_state(folder)
    if rows := settings.get("rows"):
        found.options |= {"untouched": rows["untouched"], "likely_columns": (rows["prompt"], rows["answer"])}
        if rows["untouched"]:
            found.options["instruction"] = ""
    else:
        _recover_instruction(found, run)
    return found


def _success_state(folder: Path) -> dict[str, Any] | None:
    """What training had seen of each reward's range."""
    manifests = map(read_manifest, (folder, *reversed(RunFolder(folder).checkpoints().values())))
    return next((saved["credit"].get("success") for saved in manifests if saved and "credit" in saved), None)


def _recover_instruction(found: Training, run: Path) -> None:
    """A script's run, or one of version 0.1, saved no instruction. Its recorded prompts show how they all end."""
    files = list(step_files(run).values())[:_RECORDED_STEPS]
    prompts = {record["prompt"] for path in files for record in read_records(path)}
    if any(INSTRUCTION in prompt or CHOICE_INSTRUCTION in prompt for prompt in prompts):
        return
    shared: list[str] = []
    for paragraphs in zip(*(prompt.split("\n\n")[:0:-1] for prompt in prompts), strict=False):
        if len(set(paragraphs)) > 1:
            break
        shared.insert(0, paragraphs[0])
    if shared and len(prompts) > 1:
        found.options["instruction"] = "\n\n".join(shared)
    elif shared or not prompts:
        found.doubts["instruction"] = (
            f"{run} does not say which instruction it was trained with, so the default is used. If it had another, "
            "give --instruction or --config."
        )
    elif not any(asks_for_format([{"role": "user", "content": prompt}]) for prompt in prompts):
        found.options["instruction"] = ""


def check_functions(taken: Mapping[str, Any], folder: Path) -> None:
    """Load the functions that `folder` names. It may be a download, so it cannot choose just any code to run."""
    for option, kind in (("reward_funcs", "reward"), ("tools", "tool"), ("environment_factory", "environment")):
        given = taken.get(option) or []
        for name in [given] if isinstance(given, str) else given:
            source = split_name(name)[0]
            place = Path(source if source.endswith(".py") else source.replace(".", "/")).expanduser().resolve()
            exists = bool(source) and (place.exists() or place.with_suffix(".py").exists())
            if exists and place.is_relative_to(folder.resolve()):
                raise InputError(f"{folder} names a {kind} inside itself. If you trust it, give --{option} {name}.")
            # The model decides what a tool is called with, so an installed one such as a shell must be asked for.
            is_installed = "site-packages" in place.parts or place.is_relative_to(sysconfig.get_path("stdlib"))
            is_own = (exists or source.endswith(".py")) and not is_installed
            if kind != "reward" and not (is_own or source.startswith("oppo_trl.toy.")):
                raise InputError(
                    f"{folder} was trained with the {kind} {name}. If you trust it, give --{option} {name}."
                )
            try:
                load_reward(name) if kind == "reward" else load_named(name, option, or_else=Mapping)
            except InputError as error:
                raise InputError(
                    f"{folder} was trained with the {kind} {name}. Run this where it was trained, or give --{option}. "
                    f"({error})"
                ) from error
