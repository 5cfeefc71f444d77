"""`oppo-trl compare`: the difference between two models, or between two methods over several runs of each."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="oppo-trl compare",
        usage="%(prog)s BASELINE CANDIDATE\n       %(prog)s --baseline EVAL [EVAL ...] --candidate EVAL [EVAL ...]",
        description="Compare evaluations on the problems that they share. Differences are candidate minus baseline.",
    )
    parser.add_argument(
        "pair", nargs="*", metavar="EVAL", help="an evaluation's folder, its results.json, or a folder of evaluations"
    )
    parser.add_argument("--baseline", nargs="+", metavar="EVAL", help="one for each seed of a method")
    parser.add_argument("--candidate", nargs="+", metavar="EVAL", help="one for each seed of the other")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    arguments = parser.parse_args(argv)
    sides = [*([one] for one in arguments.pair), *filter(None, [arguments.baseline, arguments.candidate])]
    if len(sides) != 2 or (arguments.pair and arguments.baseline):
        parser.error("give two evaluations, or several a side as --baseline A B C --candidate D E F")

    from ..evaluation.results import shared_sets
    from ..evaluation.store import VERSION
    from ..evaluation.tables import comparison_table, comparisons_table

    first, *others = (location for side in sides for location in side)
    shared = [shared_sets(first, other) for other in others]
    if names := [name for name in shared[0] if all(name in found for found in shared)]:
        each = {name: _compare(sides, name) for name in names}
        record, table = {"datasets": each}, comparisons_table(each)
    else:
        record = _compare(sides, "")
        table = comparison_table(record)
    print(json.dumps({"version": VERSION} | record, indent=2) if arguments.json else table)


def _compare(sides: list[list[str]], name: str) -> dict[str, Any]:
    from ..evaluation.pooled import compare_methods
    from ..evaluation.results import compare, read_results
    from ..evaluation.statistics import LEAST_SEEDS

    baseline, candidate = ([read_results(str(Path(location, name))) for location in side] for side in sides)
    if len(baseline) == len(candidate) == 1:
        return {"speaks_of": "models"} | compare(*baseline, *candidate)
    for side in sides:
        if len({Path(location).expanduser().resolve() for location in side}) < len(side):
            raise InputError(f"An evaluation is named twice among {', '.join(side)}. Give each run once.")
    speaks_of = "methods" if min(map(len, sides)) >= LEAST_SEEDS else "models"
    return {"speaks_of": speaks_of} | compare_methods(baseline, candidate)
