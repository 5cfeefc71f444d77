"""The options under which a model is evaluated as it was trained: from its run's folder, or from its recipe."""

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
from ..shared.reward_names import BUILT_IN, DEFAULT_REWARD, split_name

# These describe one list of rewards, so they are taken from one place or not at all.
REWARD_OPTIONS = ("reward_funcs", "reward_weights", "success_reward", "success_threshold", "success_state")
_RECORDED_STEPS = 5  # whose prompts are read


@dataclass
class Training:
    options: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # an option that could not be told, and what to say of it


def from_settings(settings: Mapping[str, Any]) -> Training:
    """From a recipe's keys, or from those that a run saved."""
    found = Training({name: settings.get(name) for name in ("instruction", "chat_template_kwargs", *REWARD_OPTIONS)})
    options = found.options
    for name in ("reward_funcs", "reward_weights"):
        if options[name] is not None and not isinstance(options[name], list):
            options[name] = [options[name]]
    if model := settings.get("reward_model_name_or_path"):  # it stood first, and says nothing of right and wrong
        options["reward_weights"] = (options["reward_weights"] or [None])[1:] or None
        chosen = str(options["success_reward"])
        if chosen in ("0", str(model).split("/")[-1]) or not options["reward_funcs"]:
            options |= dict.fromkeys(REWARD_OPTIONS)
            found.doubts["reward_funcs"] = f"Training was graded by the model {model}, and answer_reward grades here."
        elif chosen.isdigit():
            options["success_reward"] = str(int(chosen) - 1)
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
    if found.options.get("reward_funcs") == [DEFAULT_REWARD]:
        found.options = {name: value for name, value in found.options.items() if name not in REWARD_OPTIONS}
    elif "reward_funcs" in found.options:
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


def refuse_bundled_rewards(names: list[str], folder: Path) -> None:
    """A model's folder may be a download, and evaluating it must not run code that came with it."""
    for name in names:
        source = split_name(name)[0]
        place = Path(source if source.endswith(".py") else source.replace(".", "/")).expanduser().resolve()
        if source and place.is_relative_to(folder.resolve()) and (place.exists() or place.with_suffix(".py").exists()):
            raise InputError(f"{folder} names a reward inside itself. If you trust it, give --reward_funcs {name}.")
