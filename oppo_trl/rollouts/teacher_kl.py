"""`distill_top_k`: the KL from the policy to the teacher, as a term of the loss."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..credit.distill import top_k_kl
from .batch import Batch, Rollout


class TeacherTop(NamedTuple):
    """The teacher's likeliest tokens at each place of a micro-batch."""

    ids: Tensor  # (B, T, K), and -1 where there is none
    log_probs: Tensor  # (B, T, K)

    @classmethod
    def of(cls, rollouts: Sequence[Rollout], rows: Sequence[int | None], batch: Batch, top_k: int) -> "TeacherTop":
        width, device = batch["completion_ids"].size(1), batch["completion_ids"].device
        ids, log_probs = torch.full((len(rows), width, top_k), -1), torch.zeros(len(rows), width, top_k)
        for i, row in enumerate(rows):
            if row is not None and (top := rollouts[row].held.teacher_top) is not None:
                for table, values in zip((ids, log_probs), top, strict=True):
                    table[i, : len(values), : values.size(1)] = values[:width]
        return cls(ids.to(device), log_probs.to(device))

    def kl(self, policy_log_probs: Tensor) -> Tensor:
        """(B, T), from the policy's (B, T, K) log-probabilities of `ids`. It is 0 where the teacher gave nothing."""
        return top_k_kl(policy_log_probs, self.log_probs, self.ids >= 0)
