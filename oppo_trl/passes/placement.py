"""Which rank trains on which row at which micro-step. Every rank works out the same answer.

This applies only when one optimiser step sums over all of a generation, so that the order cannot change the gradient.
"""

from collections.abc import Sequence

Placement = list[list[list[int]]]  # [micro-step][rank] -> rows


def place_rows(costs: Sequence[int], steps: int, ranks: int, group_size: int | None = None) -> Placement:
    """Fill `steps` × `ranks` equal micro-batches so that the work is even. A row that needs no pass costs 0.

    With `group_size`, each group stays within one micro-step. Without, rows of like length go together.
    """
    batch_size = len(costs) // (steps * ranks)
    with_pass = sorted((row for row, cost in enumerate(costs) if cost), key=lambda row: -costs[row])
    if group_size is None:
        per_step = -(-len(with_pass) // (steps * ranks)) * ranks
        by_step = [with_pass[step * per_step : (step + 1) * per_step] for step in range(steps)]
    else:
        group_costs = [sum(costs[i : i + group_size]) for i in range(0, len(costs), group_size)]
        groups_by_step = _spread(range(len(group_costs)), group_costs, steps, len(group_costs) // steps)
        by_step = [[row for row in with_pass if row // group_size in groups] for groups in map(set, groups_by_step)]

    skipped = (row for row, cost in enumerate(costs) if not cost)
    return [
        # In row order, a group's responses are adjacent.
        [
            sorted(rows + [next(skipped) for _ in range(batch_size - len(rows))])
            for rows in _spread(step, costs, ranks, batch_size)
        ]
        for step in by_step
    ]


def _spread(items: Sequence[int], costs: Sequence[int], bins: int, bin_size: int) -> list[list[int]]:
    """Longest items first, each to the rank or micro-step that has the least work and still has room."""
    contents: list[list[int]] = [[] for _ in range(bins)]
    loads = [0] * bins
    for item in sorted(items, key=lambda item: -costs[item]):
        chosen = min((i for i in range(bins) if len(contents[i]) < bin_size), key=loads.__getitem__)
        contents[chosen].append(item)
        loads[chosen] += costs[item]
    return contents
