"""Train a pretrained model by each method, append one line per run, and print the tables. A rerun resumes."""

import argparse
from dataclasses import asdict, fields
from itertools import product
from pathlib import Path

from ..allocator import keep_freed_memory
from ..learning.store import append, read
from .screen import screen
from .table import table
from .tasks import TASKS
from .training import METHODS, Run, train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model_name_or_path", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--teacher_model_name_or_path", default="HuggingFaceTB/SmolLM2-360M-Instruct")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["sums-cold", "sums-easy", "chain-short"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--learning_rates", nargs="+", type=float, default=[5e-5])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--budget", type=int, default=40_000, help="sampled tokens in one run")
    parser.add_argument("--stages", nargs="*", choices=["screen", "train"], default=["screen", "train"])
    parser.add_argument("--output_dir", type=Path, default=Path("runs/llm"))
    args = parser.parse_args()
    keep_freed_memory()
    model, teacher, cache = args.model_name_or_path, args.teacher_model_name_or_path, args.output_dir / "warmed_up"
    screens, runs = args.output_dir / "screen.jsonl", args.output_dir / "runs.jsonl"

    if "screen" in args.stages and not any(line["model"] == model for line in read(screens)):
        append(screens, screen(model, teacher, "sums-easy", cache))
    # Seeds come last, so that a benchmark that is cut short has something for every method.
    for seed, task, rate, method in product(args.seeds, args.tasks, args.learning_rates, args.methods):
        run = Run(model, task, method, rate, args.budget, seed)
        done = {Run(*(line[field.name] for field in fields(Run))) for line in read(runs)}
        if "train" in args.stages and run not in done:
            append(runs, asdict(run) | train(run, teacher, cache))

    for line in read(screens):
        print(f"{line['model']}: the first wrong token of {line['responses']} responses is found by")
        print(*(f"  {name}: {share:.0%}" for name, share in line["hits"].items()), sep="\n")
    print(table([line for line in read(runs) if (line["model"], line["budget"]) == (model, args.budget)]))


if __name__ == "__main__":
    main()
