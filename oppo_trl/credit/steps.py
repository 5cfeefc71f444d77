"""Step rewards. A token of step i gets Σ_{j ≥ i} γ^(j−i) z_j, where z is a step's reward, centred and scaled."""

from collections.abc import Sequence
from statistics import fmean, stdev

StepRewards = Sequence[float | None]  # one response's, with None for a step that was not graded

EPSILON = 1e-4  # as in TRL's own scaling


def step_advantages(
    rewards: Sequence[StepRewards], group_size: int, discount: float, scale_rewards: str
) -> list[list[float]]:
    """An advantage for each step of each response. Each group's responses are adjacent.

    The mean is that of all the graded steps of a group. A mean for each position would be biased, because the policy
    chooses when to stop, and so which responses are still there at a late step.
    """
    advantages, whole_batch = [], _spread(_graded(rewards))
    for start in range(0, len(rewards), group_size):
        group = rewards[start : start + group_size]
        graded = _graded(group)
        differ = len(set(graded)) > 1  # equal rewards need not equal their mean, once that is rounded
        mean = fmean(graded) if differ else 0.0
        scale = {"group": _spread(graded), "batch": whole_batch, "none": 1.0}[scale_rewards]
        for response in group:
            z = [(reward - mean) / scale if differ and reward is not None else 0.0 for reward in response]
            for i in reversed(range(len(z) - 1)):
                z[i] += discount * z[i + 1]
            advantages.append(z)
    return advantages


def _graded(responses: Sequence[StepRewards]) -> list[float]:
    return [reward for response in responses for reward in response if reward is not None]


def _spread(graded: Sequence[float]) -> float:
    return (stdev(graded) if len(graded) > 1 else 0.0) + EPSILON
