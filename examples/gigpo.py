"""GiGPO (arXiv 2505.10978) as a credit rule: `credit="examples/gigpo.py:GiGPO"`.

A group's turns that began from the same observation are compared with each other, by how well and how soon their
episodes ended. It needs no oracle and no step rewards.
"""

from collections import defaultdict

import torch
from torch import Tensor

from oppo_trl.credit import CreditRule, Outcomes


class GiGPO(CreditRule):
    needs_oracle = False

    def __init__(self, discount: float = 0.95, weight: float = 1.0) -> None:
        self.discount, self.weight = discount, weight

    def __call__(self, evidence: Tensor, mask: Tensor, outcomes: Outcomes) -> Tensor:
        assert outcomes.completion_ids is not None and outcomes.steps is not None
        ids, steps, rewards = outcomes.completion_ids.tolist(), outcomes.steps.tolist(), outcomes.rewards.tolist()
        alike = defaultdict(list)  # (group, observation) -> each turn's row, number and discounted reward
        for row in range(len(ids)):
            observed = observations(ids[row], steps[row])
            for turn, observation in enumerate(observed):
                value = rewards[row] * self.discount ** (len(observed) - 1 - turn)
                alike[row // outcomes.group_size, observation].append((row, turn, value))

        by_turn = torch.zeros(mask.shape)  # (B, turns), of which there are at most T
        for turns in alike.values():
            rows, numbers, values = (torch.tensor(column) for column in zip(*turns, strict=True))
            if values.max() > values.min():
                by_turn[rows, numbers] = (values - values.mean()) / (values.std() + 1e-4)
        by_token = by_turn.to(mask.device).gather(1, outcomes.steps.clamp(min=0))
        return outcomes.advantages[:, None] + self.weight * by_token


def observations(ids: list[int], steps: list[int]) -> list[tuple[int, ...]]:
    """What the policy read before each turn. Before the first it is usually nothing: a group shares its prompt."""
    found: list[tuple[int, ...]] = []
    read: list[int] = []
    for token, step in zip(ids, steps, strict=True):
        if step < 0:
            read.append(token)
        elif step == len(found):
            found.append(tuple(read))
            read = []
    return found
