"""Has a released oppo-trl write the files that every later one must open. In an empty folder of `tests/released`:

git archive 84c35bf | tar -x -C ~/84c35bf
PYTHONPATH=~/84c35bf python ../write.py

The folder is named after the release.
"""

import inspect
import json
import shutil
from contextlib import redirect_stdout, suppress
from dataclasses import MISSING, fields
from importlib import import_module
from io import StringIO
from pathlib import Path

from trl import GRPOConfig

from oppo_trl import OPPOConfig
from oppo_trl.cli import main
from tests.tiny import save_tiny

# The modules that the README, the docs, the notebook or an `__all__` offered.
MODULES = [
    ".",
    ".cli",
    ".credit",
    ".critic",
    ".data",
    ".errors",
    ".oracle",
    ".report",
    ".report.check",
    ".rewards",
    ".rules",
    ".trl_compat",
    ".toy.model",
    ".toy.sampling",
    ".toy.tasks",
    ".toy.warmup",
]
RECIPE = """recipe_version: 1
model_name_or_path: base
dataset_name: problems.jsonl
instruction: ""
reward_funcs: [halves.py:parity]
per_device_train_batch_size: 8
num_generations: 4
max_completion_length: 4
learning_rate: 0.01
adam_epsilon: 0.001
max_steps: 4
save_steps: 2
logging_steps: 1
credit_log_steps: 2
credit_log_groups: 1
use_cpu: true
"""
RUNS = {"f237051": {"oppo": [], "value": ["--credit", "value", "--variant", "dapo"]}}
RUNS["84c35bf"] = RUNS["f237051"] | {
    "outcome": ["--credit", "outcome", "--gradient_accumulation_steps", "2", "--per_device_train_batch_size", "4"],
    "restarts": ["--restart_from", "successes", "--reward_funcs", "halves.py:rare", "--max_steps", "12"],
}
RUNS["84c35bf"]["restarts"] += ["--save_steps", "6", "--credit_log_steps", "none", "--max_completion_length", "12"]
RUNS["84c35bf"]["restarts"] += ["--generation_kwargs", '{"sequence_bias": [[[258], 3.0]]}']  # so that responses end
COMMANDS = {"f237051": ("train", "eval", "compare", "inspect", "check", "demo")}
COMMANDS["84c35bf"] = (*COMMANDS["f237051"], "selftest", "recipes")
SAMPLED = ["--model_name_or_path", "base", "--max_completion_length", "4", "--num_samples", "2"]
REWARDS = """def parity(completion_ids, **kwargs):
    return [float(ids[0] % 2) for ids in completion_ids]


def rare(completion_ids, **kwargs):
    return [float(sum(ids) % 5 == 1) for ids in completion_ids]
"""


def parameters(function):
    """[name, kind, default] of each parameter."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def names():
    found = {}
    for module in map(import_module, ("oppo_trl" + name.rstrip(".") for name in MODULES)):
        own = [name for name, x in vars(module).items() if getattr(x, "__module__", None) == module.__name__]
        for name in [*getattr(module, "__all__", own), *filter(str.isupper, vars(module))]:
            if name.startswith("_") or name in ("TYPE_CHECKING", "OPPOConfig"):
                continue
            x, path = getattr(module, name), f"{module.__name__}:{name}"
            ours = getattr(x, "__module__", "").startswith("oppo_trl") and callable(x) and name != "InputError"
            found[path] = parameters(x) if ours else None
            for member, method in vars(x).items() if ours and inspect.isclass(x) else ():
                if inspect.isfunction(method) and not member.startswith("_"):
                    found[f"{path}.{member}"] = parameters(method)
    return found


def flags(command):
    with redirect_stdout(StringIO()) as text, suppress(SystemExit):
        main([command, "--help", "all"])
    lines = [line.split() for line in text.getvalue().splitlines() if line.startswith("  --")]
    return " ".join(words[0].rstrip(",") for words in lines)


if __name__ == "__main__":
    release = Path.cwd().name
    if release != "f237051":
        MODULES += [".credit.rule", ".credit.paper", ".credit.value", ".credit.metrics", ".prompts"]
    inherited = {field.name for field in fields(GRPOConfig)}
    interface = {
        "config": {
            f.name: f.default for f in fields(OPPOConfig) if f.name not in inherited and f.default is not MISSING
        },
        "flags": {command: flags(command) for command in COMMANDS[release]},
        **names(),
    }
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface.items())
    Path("interface.json").write_text(f"{{\n{lines}\n}}\n")

    save_tiny("base", hidden_size=8, head_dim=4, intermediate_size=8, num_hidden_layers=1, tie_word_embeddings=True)
    rows = [{"problem": f"What is {i} + {i}?", "answer": str(2 * i)} for i in range(6)]
    Path("problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("halves.py").write_text(REWARDS)
    Path("recipe.yaml").write_text(RECIPE)
    for name, options in RUNS[release].items():
        main(["train", "--config", "recipe.yaml", "--output_dir", name, *options])
        shutil.rmtree(max(Path(name).glob("checkpoint-*"), key=lambda path: int(path.name.partition("-")[2])))
    for name, wrong in (("eval-a", 2), ("eval-b", 3)):
        graded = [row | {"completion": rf"\boxed{{{2 * i + (i % wrong == 0)}}}"} for i, row in enumerate(rows)]
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in graded))
        main(["eval", "--completions_file", f"{name}.jsonl", "--output_dir", name])
    main(["eval", *SAMPLED, "--dataset_name", "problems.jsonl", "--output_dir", "eval-model"])
    if release != "f237051":
        Path("more.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows[:3]))
        main(["eval", *SAMPLED, "--dataset_name", "problems.jsonl", "more.jsonl", "--output_dir", "eval-sets"])
    main(["check", "--config", "recipe.yaml", "--output_dir", "check"])
    # The pickled arguments hold local paths, and nothing reads them.
    for path in [*Path().rglob("training_args.bin"), *Path().rglob("*.html"), *Path().rglob("*.lock")]:
        path.unlink()
