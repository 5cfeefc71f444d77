"""`oppo-trl sweep`: train settings over seeds, and say which is better."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..sweep.api import read_sweep, report
from ..sweep.options import Options, read_value, split_values
from ..sweep.plan import Plan, make_plan
from ..sweep.schedule import all_runs, run_plan
from ..sweep.store import Store
from ..sweep.summary import CLOCKS

_OF_EVALUATION = ("num_samples", "max_problems", "data_dir")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="oppo-trl sweep",
        usage="%(prog)s --config RECIPE --vary FIELD=A,B --seeds 0 1 2 --output_dir DIR [--flag VALUE ...]",
        description="Train each setting over seeds, evaluate it on held-out problems, and judge it against the first. "
        "The same command resumes, also with more seeds, settings or learning rates.",
        epilog="Any other flag is one of `oppo-trl train`, and changes the recipe for all settings.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--config", metavar="RECIPE", help="the recipe that the settings share")
    add(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=A,B",
        help="a field's values. Several multiply, but of several learning rates each setting gets its best",
    )
    add("--settings", metavar="FILE", help="named settings: a YAML file, or a sweep that `oppo-trl recipes` lists")
    add("--seeds", type=int, nargs="+", metavar="N", help="default: 0 1 2")
    add("--tuning_seeds", type=int, nargs="+", metavar="N", help="these choose among learning rates (default: 100 101)")
    add("--output_dir", metavar="DIR", help="for the runs, runs.jsonl, sweep.json and sweep.html")

    add = parser.add_argument_group("evaluation").add_argument
    add("--eval_dataset_name", nargs="+", metavar="SET", help="default: the recipe's, else its dataset's test split")
    add("--points", type=int, metavar="N", help="evaluations of each run, at evenly spread steps (default: 4)")
    add("--num_samples", type=int, metavar="N", help="responses to each problem (default: 1)")
    add("--max_problems", type=int, metavar="N", help="evaluate only the first so many of each set")
    add("--data_dir", metavar="DIR", help="folder with local copies of the named benchmarks")
    add("--allow_code_execution", action="store_true", help="run the model's programs on this machine")
    add("--evaluation", type=read_value, default={}, metavar="JSON", help="other flags of `oppo-trl eval`")

    add = parser.add_argument_group("running").add_argument
    add("--jobs", type=int, default=1, metavar="N", help="runs at a time, which share out the GPUs and the cores")
    add("--dry_run", action="store_true", help="list the runs with their task numbers, and stop")
    add("--task", type=int, metavar="N", help="do only this run, as one task of a job array")

    add = parser.add_argument_group("results").add_argument
    add("--report_only", action="store_true", help="train nothing, and report what has finished in --output_dir")
    add("--baseline", metavar="NAME", help="judge against this setting, in place of the first")
    add("--clock", choices=CLOCKS, default="wall", help="cpu: seconds are the training process's own CPU time")
    return parser


def main(argv: Sequence[str]) -> None:
    args, others = _parser().parse_known_args(argv)
    if args.report_only and args.output_dir and not (args.vary or args.settings):
        sweep, folder = read_sweep(args.output_dir, baseline=args.baseline, clock=args.clock), Path(args.output_dir)
        written = sweep.save(folder if folder.expanduser().is_dir() else folder.parent)
        print(f"{sweep}\n\nWrote {', '.join(map(str, written))}")
        return
    plan = _plan(args, _recipe_options(others))
    report(plan, args.baseline, args.clock, save=False)  # so that a wrong baseline is found now
    if args.dry_run:
        print(_task_list(plan))
        return
    stopped = False
    try:
        if not args.report_only:
            run_plan(plan, args.jobs, args.task)
    except KeyboardInterrupt:
        stopped = True
    sweep = report(plan, args.baseline, args.clock)
    print(f"{sweep}\n\nWrote {plan.folder / 'sweep.json'}, {plan.folder / 'sweep.html'}")
    if stopped:
        print("Stopped. The same command resumes.", file=sys.stderr)
        sys.exit(130)
    runs = all_runs(plan) if args.task is None else [all_runs(plan)[args.task]]
    if not args.report_only and Store(plan.folder).finished().keys().isdisjoint(run.key for run in runs):
        raise InputError("No run finished. The same command tries them again.")


def _plan(args: argparse.Namespace, options: Options) -> Plan:
    vary = {}
    for text in args.vary:
        field, equals, values = text.partition("=")
        field = field.strip().removeprefix("--")
        if not (field and equals and values):
            raise InputError(f"--vary has {text!r}. Write FIELD=A,B with no space, such as credit=outcome,oppo.")
        if field in vary:
            raise InputError(f"--vary names {field} twice. Give all of its values at once: {field}=A,B,C.")
        vary[field] = [read_value(value) for value in split_values(values)]
    if not isinstance(args.evaluation, dict):
        raise InputError("""--evaluation takes a JSON object. Quote it like '{"backend": "transformers"}'.""")
    evaluation = args.evaluation | {
        name: value for name in _OF_EVALUATION if (value := getattr(args, name)) is not None
    }
    if names := args.eval_dataset_name:
        options["eval_dataset_name"] = names if len(names) > 1 else names[0]
    if args.allow_code_execution:
        options["allow_code_execution"] = True
    given = {name: getattr(args, name) for name in ("seeds", "tuning_seeds", "points", "output_dir")}
    return make_plan(args.config, args.settings, vary, options, evaluation, **given)


def _recipe_options(words: Sequence[str]) -> Options:
    """Flags as a recipe's keys, which `oppo-trl train` checks."""
    given: dict[str, list[Any]] = {}
    for word in words:
        if word.startswith("--") and word[2:3].isalpha():
            name, equals, value = word[2:].partition("=")
            values = given[name.replace("-", "_")] = [read_value(value)] if equals else []
        elif given:
            values.append(read_value(word))
        else:
            raise InputError(f"{word!r} follows no flag. Give a recipe as --config, and a sweep file as --settings.")
    return {name: values if len(values) > 1 else values[0] if values else True for name, values in given.items()}


def _task_list(plan: Plan) -> str:
    done, runs, tuning = Store(plan.folder).finished(), all_runs(plan), len(plan.tuning_runs())
    lines = []
    for task, run in enumerate(runs):
        what = f"{run} (tuning)" if run.tuning else f"{run.setting.name}, seed {run.seed}"
        lines.append(f"{task:>4}  {what}" + (" - done" if run.key in done else ""))
    arrays = [f"--array=0-{tuning - 1}, and after those"] * bool(tuning) + [f"--array={tuning}-{len(runs) - 1}"]
    return "\n".join([*lines, f"Under Slurm, add --task $SLURM_ARRAY_TASK_ID and submit with {' '.join(arrays)}."])
