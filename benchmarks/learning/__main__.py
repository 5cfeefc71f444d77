"""`python -m benchmarks.learning`: run what is missing from the results, then write the tables and figures."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from oppo_trl.errors import InputError
from oppo_trl.toy.tasks import TASKS

from . import store
from .methods import METHODS, cells

STAGES = ("analyse", "train", "report")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/learning"), help="results; a rerun resumes here")
    parser.add_argument("--models_dir", type=Path, default=Path("runs/learning/models"), help="warmed-up models")
    parser.add_argument("--page", type=Path, help="the page whose tables to renew (default: OUTPUT_DIR/results.md)")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="run these on all of --tasks, not the usual grid")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    runs, analyses = args.output_dir / "runs.jsonl", args.output_dir / "analysis.jsonl"
    if {"analyse", "train"} & set(args.stages):
        _quiet_single_thread()
    if "analyse" in args.stages:
        from .analysis import analyse

        done = {record["task"] for record in store.read(analyses)}
        for task in dict.fromkeys(task for task in args.tasks if task not in done):
            print(f"{task}: analysing credit and gradients", flush=True)
            store.append(analyses, analyse(args.models_dir, task))
    if "train" in args.stages:
        from .grid import run_cell
        from .training import train

        gc.freeze()  # or each collection walks all that the imports made, in the runs' measured time
        chosen = [(task, method) for method in args.methods for task in args.tasks] if args.methods else cells()
        for task, method in chosen:
            if task in args.tasks:
                run_cell(runs, task, method, partial(train, args.models_dir))
    if "report" in args.stages:
        from .report import write_report

        page = args.page or args.output_dir / "results.md"
        write_report(store.read(runs), store.read(analyses), page)
        print(f"The tables are in {page}.")


def _quiet_single_thread() -> None:
    """One thread, so that a run's CPU time is its cost; and no notices repeated for each of hundreds of runs."""
    os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"
    import torch
    from transformers.utils import logging

    torch.set_num_threads(1)
    logging.set_verbosity_error()
    logging.disable_progress_bar()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
