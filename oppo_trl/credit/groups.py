"""Rows in any order and groups of any size, arranged as the rules take them: equal groups of adjacent rows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError


class EqualGroups:
    def __init__(self, rows: int, group_size: int | None, group_ids: Tensor | Sequence[Any] | None) -> None:
        self._places: Tensor | None = None  # (rows,): where each row goes
        if group_ids is None and group_size is not None:
            if group_size < 1 or rows % group_size:
                raise InputError(f"{rows} responses do not make whole groups of group_size={group_size}.")
            self.size = group_size
            return
        if group_ids is None or group_size is not None:
            raise InputError("Give either group_size, if each group's rows are adjacent, or group_ids.")
        if len(group_ids) != rows or getattr(group_ids, "ndim", 1) != 1:
            raise InputError(f"group_ids must hold one id per response, ({rows},).")
        # Tensors are hashed by identity, so equal ones would make separate groups.
        ids = [each.item() if isinstance(each, Tensor) else each for each in group_ids]
        sizes = Counter(ids)
        self.size = max(sizes.values(), default=1)
        self._rows = len(sizes) * self.size
        free = {group: iter(range(i * self.size, self._rows)) for i, group in enumerate(sizes)}
        self._places = torch.tensor([next(free[group]) for group in ids], dtype=torch.long)

    def arrange(self, x: Tensor, filler: float) -> Tensor:
        """`x` with each group's rows adjacent, and smaller groups made up with rows of `filler`."""
        if self._places is None:
            return x
        return x.new_full((self._rows, *x.shape[1:]), filler).index_copy(0, self._places.to(x.device), x)

    def restore(self, x: Tensor) -> Tensor:
        return x if self._places is None else x[self._places.to(x.device)]
