"""`oppo-trl eval`: pass@k of a model, or of a file of completions."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, get_args

from ..evaluation.options import EvalOptions


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f"""{text} is not a JSON object. Quote it like '{{"name": false}}'.""")
    return value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="oppo-trl eval", description="Measure pass@k, with 95% intervals.")
    for option in fields(EvalOptions):
        kind: Any = (get_args(option.type) or [option.type])[0]
        text = option.metadata["help"]
        if kind is bool:
            parser.add_argument(f"--{option.name}", action="store_true", help=text)
            continue
        choices = option.metadata.get("choices")
        parser.add_argument(
            f"--{option.name}",
            type=_json_object if kind is dict else kind,
            default=option.default,
            required=option.default is MISSING,
            choices=choices,
            metavar=None if choices else {int: "N", float: "X", dict: "JSON"}.get(kind, "TEXT"),
            help=text if option.default in (None, MISSING) else f"{text} (default: {option.default})",
        )
    return parser


def main(argv: Sequence[str]) -> None:
    options = EvalOptions(**vars(_parser().parse_args(argv)))

    from ..evaluation.run import evaluate
    from ..evaluation.store import RESULTS, SAMPLES
    from ..evaluation.tables import results_table

    try:
        results = evaluate(options)
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        sys.exit(130)
    if results:
        print(results_table(results))
    print(f"Wrote {Path(options.output_dir) / (RESULTS if results else SAMPLES)}")
