"""`oppo-trl compare`: the difference between two evaluations, problem by problem."""

import argparse
import json
from collections.abc import Sequence


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="oppo-trl compare", description="Compare two evaluations on the problems that they share."
    )
    parser.add_argument("baseline", help="an evaluation's folder, or its results.json")
    parser.add_argument("candidate", help="likewise; differences are candidate minus baseline")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    arguments = parser.parse_args(argv)

    from ..evaluation.results import compare, read_results
    from ..evaluation.store import VERSION
    from ..evaluation.tables import comparison_table

    comparison = compare(read_results(arguments.baseline), read_results(arguments.candidate))
    print(json.dumps({"version": VERSION} | comparison, indent=2) if arguments.json else comparison_table(comparison))
