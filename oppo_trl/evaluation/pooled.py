"""Two methods compared over several evaluations of each, with intervals for other seeds and other problems."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..errors import InputError
from .results import compare
from .statistics import CONFIDENCE, gain_over_runs, pass_at_k, reported_ks
from .store import Record


def compare_methods(baseline: Sequence[Record], candidate: Sequence[Record]) -> Record:
    """pass@k of both sides, and the candidate's gain, over the problems that all evaluations share."""
    first, *others = [*baseline, *candidate]
    warnings = [warning for other in others for warning in compare(first, other)["warnings"]]
    sides = [[{tally["id"]: tally for tally in run["problems"]} for run in side] for side in (baseline, candidate)]
    runs = [run for side in sides for run in side]
    shared = [problem for problem in runs[0] if all(problem in run for run in runs)]
    if not shared:
        raise InputError("The evaluations have no problem in common. Evaluate all on the same dataset.")
    for one, other in (pair for side in (baseline, candidate) for pair in combinations(side, 2)):
        if (weights := one["settings"].get("weights")) and weights == other["settings"].get("weights"):
            warnings.append(f"{one['model']} and {other['model']} are the same model, which is one run and not two.")

    def at(k: int) -> Record:
        before, after = (
            np.array([[pass_at_k(run[p]["samples"], run[p]["correct"], k) for p in shared] for run in side])
            for side in sides
        )
        gain = gain_over_runs([before], [after])
        return {"baseline": before.mean(), "candidate": after.mean()} | gain.judged()

    return {
        "num_problems": len(shared),
        "num_runs": {"baseline": len(baseline), "candidate": len(candidate)},
        "confidence": CONFIDENCE,
        "pass_at_k": {str(k): at(k) for k in reported_ks(min(run[p]["samples"] for run in runs for p in shared))},
        "warnings": list(dict.fromkeys(warnings)),
    }
