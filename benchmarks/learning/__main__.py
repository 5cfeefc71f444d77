"""Compare credit rules on the toy model: a sweep for each task. The same command resumes."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from oppo_trl.errors import InputError
from oppo_trl.evaluation.store import Journal
from oppo_trl.sweep import run_sweep
from oppo_trl.toy.tasks import TASKS

from .methods import LEARNING_RATES, METHODS, SHARED, methods_of


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/learning"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="the baseline first (default: each task's own)")
    parser.add_argument("--learning_rates", nargs="+", type=float, default=LEARNING_RATES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10))
    parser.add_argument("--tuning_seeds", nargs="+", type=int, default=[100, 101, 102])
    parser.add_argument("--analyse", action="store_true", help="measure credit and gradients, and train nothing")
    args = parser.parse_args(argv)

    os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"
    import torch

    from .analysis import analyse
    from .fixtures import fingerprint, warmed_model
    from .training import build_trainer, evaluate

    torch.set_num_threads(1)  # so that a run's CPU time is its cost
    gc.freeze()  # or each collection walks all that the imports made, in the runs' measured time
    models, analyses = args.output_dir / "models", Journal(args.output_dir / "analysis.jsonl")
    for task in args.tasks:
        if args.analyse:
            if all(record["task"] != task for record in analyses.recover()):
                analyses.append(analyse(models, task))
            continue
        sweep = run_sweep(
            # With `weights` among its options, the sweep refuses to mix runs that began from different models.
            SHARED | {"task": task, "weights": fingerprint(warmed_model(models, TASKS[task].family))},
            {name: METHODS[name] for name in args.methods or methods_of(task)},
            trainer=partial(build_trainer, models),
            evaluate=evaluate,
            learning_rate=args.learning_rates,
            seeds=args.seeds,
            tuning_seeds=args.tuning_seeds,
            points=8,
            clock="cpu",
            output_dir=args.output_dir / task,
        )
        print(f"{task}\n{sweep}\n")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
