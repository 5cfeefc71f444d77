"""A subclass may edit the batch on its way from sampling to the loss. All that notices or follows an edit is here."""

from collections.abc import Sequence

import torch
from accelerate.utils import gather_object
from torch import Tensor

from ..passes.policy import completion_lengths
from .batch import ROWS, Batch, Rollout

# Where a batch keeps its `advantages` once token credit has taken their place.
RESPONSE_ADVANTAGES = "oppo_response_advantages"


class SubclassEdits:
    """`handed` is this rank's batch as we gave it to TRL."""

    def __init__(self, rollouts: list[Rollout], group_size: int, handed: Batch) -> None:
        self.rollouts, self.group_size = rollouts, group_size
        with_images = any(rollout.content and rollout.content.images for rollout in rollouts)
        # Images are too large to copy and do not split by row, so such a batch always counts as edited.
        self._handed = {} if with_images else {key: value.clone() for key, value in handed.items()}

    def adopt(self, micro_batches: Sequence[Batch], complete: bool) -> bool:
        """Whether any rank's micro-batches were edited. Every rank must call this, once.

        A token that a subclass has masked becomes masked in its rollout, so it enters no credit and no statistic.
        Unless `complete`, there are micro-batches that we cannot see, and we must presume an edit.
        """
        edited = not (complete and self._are_as_handed(micro_batches))
        counts = [count for batch in micro_batches for count in self._adopt_masks(batch)] if edited else []
        views = gather_object([(edited, counts)])
        self._handed = {}
        for row, trained_tokens in (count for _, counts in views for count in counts):
            self.rollouts[row].trained_tokens = trained_tokens
        return any(edited for edited, _ in views)

    def rows_of(self, batch: Batch) -> list[int | None]:
        """The rollout that each row of `batch` is. None for one that a subclass has rewritten or brought in."""
        prompts, real, completions = (batch[key].cpu() for key in ("prompt_ids", "prompt_mask", "completion_ids"))
        lengths = completion_lengths(batch["completion_mask"])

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

    def changed_rows(self, batch: Batch, rows: Sequence[int | None]) -> list[bool]:
        """For each row of `batch`, whether it or its advantage is not ours."""
        changed = (_given(batch) != self._original(rows, batch)).any(dim=1).tolist()
        return [row is None or differs for row, differs in zip(rows, changed, strict=True)]

    def carry_over(self, credit: Tensor, batch: Batch, rows: Sequence[int | None]) -> Tensor:
        """(B, T) `credit`, changed as a subclass changed each response's one advantage.

        An edit scales the credit. An advantage near 0 has no size to scale, so there the rest of the edit is added.
        """
        given, original, size = _given(batch), self._original(rows, batch), self.group_size
        groups = [[] if row is None else self.rollouts[row // size * size :][:size] for row in rows]
        largest = original.new_tensor([max((abs(r.advantage) for r in group), default=0.0) for group in groups])
        factor = torch.where(original == 0, 1.0, given / original)
        factor = torch.where(original.abs() * size < largest[:, None], factor.clamp(-1, 1), factor)
        return credit * factor + (given - original * factor)

    def _original(self, rows: Sequence[int | None], batch: Batch) -> Tensor:
        advantages = [[0.0 if row is None else self.rollouts[row].advantage] for row in rows]
        return torch.tensor(advantages, device=batch["advantages"].device)  # (B, 1)

    def _are_as_handed(self, micro_batches: Sequence[Batch]) -> bool:
        """Whether TRL has only shuffled, split and trimmed the batch."""
        handed = self._handed
        if any(batch.keys() != handed.keys() for batch in micro_batches):
            return False
        if not torch.equal(torch.cat([batch[ROWS] for batch in micro_batches]).sort().values, handed[ROWS]):
            return False
        for batch in micro_batches:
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
        """Returns each row's number, and how many of its tokens are still trained on."""
        counts = []
        for i, row in enumerate(self.rows_of(batch)):
            if row is not None:
                content = self.rollouts[row].held
                for key in {"completion_mask", "tool_mask"} & batch.keys():
                    mask = batch[key][i, : len(content.ids)].ne(0).long().cpu()
                    content.per_token[key] = torch.nn.functional.pad(mask, (0, len(content.ids) - len(mask)))
                counts.append((row, int(content.mask.sum())))
        return counts


def _given(batch: Batch) -> Tensor:
    given = batch[RESPONSE_ADVANTAGES if RESPONSE_ADVANTAGES in batch else "advantages"]
    return given.reshape(len(given), -1)[:, : batch["completion_ids"].size(1)].float()  # (B, 1) or (B, T)
