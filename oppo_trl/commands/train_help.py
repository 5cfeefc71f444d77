"""`oppo-trl train --help`: our options and the few of TRL's that every run needs, without importing either."""

import ast
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import fields
from importlib.resources import files

from .train_flags import Inputs

USAGE = "oppo-trl train [--config RECIPE] [--flag VALUE ...]"

EVERYDAY = {
    "config": "A YAML file whose keys are these flags, or the name of an installed recipe. A flag wins over it.",
    "model_name_or_path": "A Hub id or a folder.",
    "output_dir": "Where the model goes. The same command resumes here.",
    "learning_rate": "The peak learning rate.",
    "max_steps": "Optimiser steps. Or give --num_train_epochs.",
    "num_generations": "Responses to each prompt.",
    "per_device_train_batch_size": "Responses in one pass.",
    "gradient_accumulation_steps": "Passes in one optimiser step.",
    "max_completion_length": "New tokens for each response.",
    "use_peft": "Train a LoRA adapter; see --help lora.",
    "use_vllm": "Sample with vLLM; see --help vllm.",
    "report_to": "wandb, tensorboard and so on. They get every metric.",
    "accelerate_config": "Run on several GPUs: ddp, zero2, zero3, fsdp2, or a file.",
}
_ONLY_ON_REQUEST = (
    *("eval_dataset_config", "datasets", "test_split_size", "streaming", "dataset_streaming", "ignore_", "code_"),
)
_LEFT = 32  # columns for a flag's name


def asked_topic(argv: Sequence[str]) -> str | None:
    """The word after `--help`, empty if there is none; None if no help is asked for."""
    for flag, following in zip(argv, [*argv[1:], ""], strict=False):
        if flag in ("-h", "--help"):
            return "" if following.startswith("-") else following
    return None


def short_help() -> str:
    inputs = {f.name: f.metadata["help"] for f in fields(Inputs) if not f.name.startswith(_ONLY_ON_REQUEST)}
    sections = {"every run": EVERYDAY, "problems and rewards": inputs, "OPPO": dict(_config_options())}
    lines = [f"usage: {USAGE}"]
    for title, options in sections.items():
        lines += ["", f"{title}:", *(_entry(name, text) for name, text in options.items())]
    more = "Every option of `trl grpo` works too. `--help WORD` lists those that mention WORD, and `--help all` all."
    return "\n".join([*lines, "", more])


def _entry(name: str, text: str) -> str:
    width = min(max(shutil.get_terminal_size((120, 24)).columns, 80), 140)
    return textwrap.fill(text, width, initial_indent=f"  --{name} ".ljust(_LEFT), subsequent_indent=" " * _LEFT)


def _config_options() -> Iterator[tuple[str, str]]:
    """The name and help of each field that `OPPOConfig` declares. From its source: importing it takes seconds."""
    module = _source("config")
    (config,) = (node for node in module.body if isinstance(node, ast.ClassDef) and node.name == "OPPOConfig")
    for node in config.body:
        if isinstance(node, ast.AnnAssign) and isinstance(node.value, ast.Call):
            given, explained = node.value.args[:2]
            default = ast.literal_eval(
                given.args[0] if isinstance(given, ast.Call) else given
            )  # a number may be wrapped
            text = _text(explained, module)
            shown = "" if default is None or "Default" in text or "Unset" in text else f" Default: {default!r}."
            yield ast.unparse(node.target), text + shown


def _source(module: str) -> ast.Module:
    return ast.parse(files("oppo_trl").joinpath(f"{module.replace('.', '/')}.py").read_text(encoding="utf-8"))


def _text(node: ast.expr, module: ast.Module) -> str:
    """A string, which may show a constant that `module` imports from one of ours."""
    if isinstance(node, ast.JoinedStr):
        return "".join(_text(part, module) for part in node.values)
    if not isinstance(node, ast.FormattedValue):
        return ast.literal_eval(node)
    name = ast.unparse(node.value)
    (origin,) = (n for n in module.body if isinstance(n, ast.ImportFrom) and name in [alias.name for alias in n.names])
    assigned = (n for n in _source(str(origin.module)).body if isinstance(n, ast.Assign))
    return next(ast.unparse(n.value) for n in assigned if ast.unparse(n.targets[0]) == name)
