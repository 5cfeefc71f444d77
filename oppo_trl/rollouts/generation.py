"""One generation, from its rollouts to its last loss."""

from collections.abc import Callable, Sequence

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from torch import Tensor

from ..credit.rule import CreditRule
from ..passes.placement import Placement, place_rows
from ..passes.policy import FinishedPass
from .batch import Batch, Content, Rollout, move
from .ledger import Ledger

ROWS = "oppo_rows"  # the batch key that says which rollout each row is, whatever is done to their order
ONE_ADVANTAGE = "oppo_response_advantages"  # where a batch keeps its `advantages` once token credit replaces them


class Generation:
    """The steps, in order, each on every rank:

    1. `place` (optional) chooses a rank and a micro-step for each row.
    2. `hand_over` gives TRL this rank's batch. A subclass may edit it, and TRL splits it into micro-batches.
    3. `take_back` adopts any edits. If there are none, the placed micro-batches replace TRL's.
    4. The oracle's evidence enters the `ledger`.
    5. `advantages` gives each micro-batch its credit.
    """

    def __init__(
        self,
        rollouts: list[Rollout],
        group_size: int,
        rule: CreditRule | None,
        accelerator: Accelerator,
        collate: Callable[[list[Rollout], Sequence[int]], Batch],
        skips: bool,
    ) -> None:
        self.rollouts, self.accelerator, self._collate, self.skips = rollouts, accelerator, collate, skips
        self.ledger = Ledger(rollouts, group_size, rule, accelerator.device)
        self.taken_back = False
        self.groups_whole = False  # each group's rows all reach the policy in one micro-step
        self.idle_entropy: float | None = None  # an estimate for the rows that get no pass
        self.finished: FinishedPass | None = None  # while TRL's loss runs, the policy's pass that it will ask for
        self._placement: Placement | None = None
        self._handed: Batch = {}

    def needs_pass(self, row: int) -> bool:
        return self.ledger.live[row] if self.skips else self.rollouts[row].trained_tokens > 0

    def skipped(self) -> list[int]:
        return [row for row, r in enumerate(self.rollouts) if r.trained_tokens and not self.needs_pass(row)]

    def holds(self, key: str) -> bool:
        """Whether TRL gave this value for each token. That is the same on every rank."""
        return any(r.content and key in r.content.per_token for r in self.rollouts)

    def place(self, micro_steps: int, whole_groups: bool) -> None:
        """Spread the rows that need a pass evenly over ranks and micro-steps."""
        costs = [rollout.length * self.needs_pass(row) for row, rollout in enumerate(self.rollouts)]
        size = self.ledger.group_size if whole_groups else None
        self._placement = place_rows(costs, micro_steps, self.accelerator.num_processes, size)
        self.groups_whole = whole_groups

    def hand_over(self) -> Batch:
        rank, per_rank = self.accelerator.process_index, len(self.rollouts) // self.accelerator.num_processes
        owners = [row // per_rank for row in range(len(self.rollouts))]
        for step in self._placement or ():
            for owner, rows in enumerate(step):
                for row in rows:
                    owners[row] = owner
        move(self.rollouts, owners, rank)
        batch = self._batch([row for row, owner in enumerate(owners) if owner == rank])
        with_images = any(rollout.content and rollout.content.images for rollout in self.rollouts)
        self._handed = {} if with_images else {key: value.clone() for key, value in batch.items()}
        return batch

    def take_back(self, batches: list[Batch], complete: bool = True) -> list[Batch]:
        """The micro-batches to train on. Unless `complete`, others may follow that `batches` does not show."""
        self.taken_back = True
        untouched = complete and self._untouched(batches)
        masked = [] if untouched else [entry for batch in batches for entry in self._adopt_masks(batch)]
        views = gather_object([(untouched, masked)])
        self._handed = {}
        if all(untouched for untouched, _ in views):
            self.groups_whole |= len(batches) == 1
            if self._placement is None:
                return batches
            return [self._batch(step[self.accelerator.process_index]) for step in self._placement]
        for row, trained_tokens in (entry for _, masked in views for entry in masked):
            self.rollouts[row].trained_tokens = trained_tokens
        self.groups_whole = False
        self.ledger = Ledger(self.rollouts, self.ledger.group_size, self.ledger.rule, self.accelerator.device)
        return batches

    def rows_of(self, batch: Batch) -> list[int | None]:
        """The rollout that each row of `batch` is. None for one that a subclass has rewritten or brought in."""
        prompts, real, completions = (batch[key].cpu() for key in ("prompt_ids", "prompt_mask", "completion_ids"))
        lengths = (batch["completion_mask"].flip(1).cumsum(1) > 0).sum(1).tolist()  # up to the last unmasked token

        def is_row(i: int, row: int) -> bool:
            content = self.rollouts[row].content if 0 <= row < len(self.rollouts) else None
            return (
                content is not None
                and torch.equal(completions[i, : lengths[i]], content.ids[: lengths[i]])
                and torch.equal(prompts[i][real[i].bool()], content.prompt_ids)
            )

        stated = batch[ROWS].tolist() if len(batch.get(ROWS, ())) == len(prompts) else [-1] * len(prompts)
        everywhere = range(len(self.rollouts))
        return [next((row for row in (stated[i], *everywhere) if is_row(i, row)), None) for i in range(len(prompts))]

    def busy(self, batch: Batch, rows: Sequence[int | None]) -> list[int]:
        """The places in `batch` of the rows that can move the gradient."""
        edited = (self._given(batch) != self._original(rows, batch)).any(dim=1).tolist()
        real = batch["completion_mask"].any(dim=1).tolist()
        return [i for i, row in enumerate(rows) if real[i] and (row is None or edited[i] or self.needs_pass(row))]

    def advantages(self, batch: Batch, rows: Sequence[int | None]) -> Tensor:
        """(B, T): each row's credit, changed as a subclass changed the response's one advantage.

        An edit scales the credit. An advantage near 0 has no size to scale, so there the rest of the edit is added.
        """
        credit = self.ledger.advantages(rows, batch["completion_ids"].size(1))
        given, original = self._given(batch), self._original(rows, batch)
        size = self.ledger.group_size
        in_group = [self.rollouts[row // size * size :][:size] if row is not None else [] for row in rows]
        largest = original.new_tensor([max((abs(r.advantage) for r in group), default=0.0) for group in in_group])
        factor = torch.where(original == 0, 1.0, given / original)
        factor = torch.where(original.abs() * size < largest[:, None], factor.clamp(-1, 1), factor)
        return credit * factor + (given - original * factor)

    def _given(self, batch: Batch) -> Tensor:
        given = batch[ONE_ADVANTAGE if ONE_ADVANTAGE in batch else "advantages"]
        return given.reshape(len(given), -1)[:, : batch["completion_ids"].size(1)].float()  # (B, 1) or (B, T)

    def _original(self, rows: Sequence[int | None], batch: Batch) -> Tensor:
        advantages = [[0.0 if row is None else self.rollouts[row].advantage] for row in rows]
        return torch.tensor(advantages, device=batch["advantages"].device)  # (B, 1)

    def _batch(self, rows: Sequence[int]) -> Batch:
        return self._collate(self.rollouts, rows) | {ROWS: torch.tensor(rows, device=self.accelerator.device)}

    def _untouched(self, batches: list[Batch]) -> bool:
        """Whether `batches` are the rows that were handed over, only shuffled, split and trimmed."""
        handed = self._handed
        if any(batch.keys() != handed.keys() for batch in batches):
            return False
        if not torch.equal(torch.cat([batch[ROWS] for batch in batches]).sort().values, handed[ROWS]):
            return False
        for batch in batches:
            places = torch.searchsorted(handed[ROWS], batch[ROWS])
            for key, value in batch.items():
                expected = handed[key][places] if handed[key].dim() else handed[key]
                if not isinstance(value, Tensor) or value.dim() != expected.dim():
                    return False
                if key == "completion_mask" and value.sum() != expected.sum():  # TRL trims what an edit has emptied
                    return False
                trimmed = expected[:, : value.size(1)] if value.dim() > 1 else expected
                if not torch.equal(value.nan_to_num(), trimmed.nan_to_num()):
                    return False
        return True

    def _adopt_masks(self, batch: Batch) -> list[tuple[int, int]]:
        """A token that a subclass has masked gives no evidence and enters no statistic, like any other masked one."""
        trained = []
        for i, row in enumerate(self.rows_of(batch)):
            if row is not None:
                content: Content = self.rollouts[row].held
                for key in {"completion_mask", "tool_mask"} & batch.keys():
                    mask = batch[key][i, : len(content.ids)].ne(0).long().cpu()
                    content.per_token[key] = torch.nn.functional.pad(mask, (0, len(content.ids) - len(mask)))
                trained.append((row, int(content.mask.sum())))
        return trained
