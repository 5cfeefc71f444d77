"""`oppo-trl inspect`: a page that shows where the credit went, in a run or in fresh samples."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..check.settings import SampleSettings
from ..errors import InputError
from ..report.page import MAX_MB, run_page, saved_check_page
from .sample_options import parse, sampling_arguments


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="oppo-trl inspect",
        usage="%(prog)s RUN [BASELINE]\n"
        "       %(prog)s RUN [RUN ...] --baseline RUN [RUN ...]\n"
        "       %(prog)s --model_name_or_path MODEL --dataset_name PROBLEMS [--flag VALUE ...]",
        description="Write credit.html, from a training run's records or from responses sampled with no training.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "runs", nargs="*", metavar="RUN", help="the output_dir of a training run, or an oracle-check.json"
    )
    parser.add_argument(
        "--baseline", nargs="+", metavar="RUN", help="runs to draw beside those; the second of just two needs no flag"
    )
    parser.add_argument("--output_dir", metavar="DIR", help="where credit.html goes (default: RUN, or here)")
    parser.add_argument(
        "--max_mb", type=float, default=MAX_MB, metavar="X", help=f"most of RUN's records to show (default: {MAX_MB:g})"
    )
    args = parse(parser, SampleSettings, argv)
    if len(args.runs) == 2 and not args.baseline:
        args.baseline = [args.runs.pop()]
    args.run = next(iter(args.runs), None)
    if bool(args.run) == bool(args.model_name_or_path or args.dataset_name):
        raise InputError("Give either a run folder, or --model_name_or_path and --dataset_name (with --output_dir).")
    if args.run and (file := Path(args.run).expanduser()).is_file() and not args.baseline:
        # Not oracle-check.html, which holds the responses too.
        target = Path(args.output_dir or file.parent).expanduser() / f"{file.stem}-summary.html"
        print(f"Wrote {saved_check_page(file).save(target)}")
        return
    args.output_dir = Path(args.output_dir or args.run or ".").expanduser()
    if args.run:
        page = run_page(args.runs, max_mb=args.max_mb, baseline=args.baseline)
    else:
        arguments = sampling_arguments(args, SampleSettings)

        from ..report.check import sample_page

        page = sample_page(**arguments)
    print(f"Wrote {page.save(args.output_dir / 'credit.html')}")
