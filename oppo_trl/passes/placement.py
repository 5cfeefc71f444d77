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
    busy = sorted((row for row, cost in enumerate(costs) if cost), key=lambda row: -costs[row])
    if group_size is None:
        per_step = -(-len(busy) // (steps * ranks)) * ranks
        by_step = [busy[step * per_step : (step + 1) * per_step] for step in range(steps)]
    else:
        group_costs = [sum(costs[i : i + group_size]) for i in range(0, len(costs), group_size)]
        dealt = _deal(range(len(group_costs)), group_costs, steps, len(group_costs) // steps)
        by_step = [[row for row in busy if row // group_size in groups] for groups in map(set, dealt)]

    idle = (row for row, cost in enumerate(costs) if not cost)
    return [
        # In row order, a group's responses are adjacent.
        [
            sorted(rows + [next(idle) for _ in range(batch_size - len(rows))])
            for rows in _deal(step, costs, ranks, batch_size)
        ]
        for step in by_step
    ]


def _deal(items: Sequence[int], costs: Sequence[int], hands: int, hand_size: int) -> list[list[int]]:
    """Give each item, dearest first, to the hand with the least work that still has room."""
    dealt: list[list[int]] = [[] for _ in range(hands)]
    loads = [0] * hands
    for item in sorted(items, key=lambda item: -costs[item]):
        hand = min((h for h in range(hands) if len(dealt[h]) < hand_size), key=loads.__getitem__)
        dealt[hand].append(item)
        loads[hand] += costs[item]
    return dealt
