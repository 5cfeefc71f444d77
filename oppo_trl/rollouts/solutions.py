"""The groups that need help."""

from collections.abc import Iterator

from .batch import Rollout, in_groups
from .rows import Row


def unsolved(rollouts: list[Rollout], rows: list[Row], group_size: int, rank: int) -> Iterator[tuple[int, Row]]:
    """The number and problem of each group that has a failure and no success, and begins in this rank's `rows`."""
    for number, group in enumerate(in_groups(rollouts, group_size)):
        outcomes, (home, place) = {rollout.success for rollout in group}, divmod(number * group_size, len(rows))
        if home == rank and 0.0 in outcomes and 1.0 not in outcomes:
            yield number, rows[place]
