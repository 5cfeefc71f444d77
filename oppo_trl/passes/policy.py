"""Passes of the policy over some rows of a padded batch, with results in the shape that TRL's loss expects.

The loss still sees every row, so each of TRL's normalisers and gathers stays as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..trl_compat import IMAGE_KEYS
from .packing import Pair, length_buckets
from .scoring import FILLER, Scorer

Batch = Mapping[str, Tensor]


class Tables(NamedTuple):
    """What `GRPOTrainer._get_per_token_logps_and_entropies` returns."""

    log_probs: Tensor  # (B, T)
    entropy: Tensor  # (B, T)
    router_loss: Tensor | None = None

    @classmethod
    def blank(cls, batch: Batch) -> "Tables":
        """For rows that get no pass. Their advantage is 0, so it only has to keep importance ratios finite."""
        zeros = torch.zeros_like(batch["completion_ids"], dtype=torch.float32)
        known = batch.get("old_per_token_logps", batch.get("sampling_per_token_logps", zeros))
        return cls(known.float().nan_to_num(0.0, 0.0, 0.0), zeros)


class FinishedPass(NamedTuple):
    """A pass that was run ahead of TRL's loss, because credit needed it."""

    model: Any
    batch: Batch
    tables: Tables

    def answers(self, model: Any, input_ids: Tensor, attention_mask: Tensor) -> bool:
        """Whether this is the pass that is asked for. A subclass's loss may ask for others too."""
        ids, mask = _whole(self.batch)
        same_mode = torch.is_grad_enabled() == self.tables.log_probs.requires_grad
        return model is self.model and same_mode and torch.equal(input_ids, ids) and torch.equal(attention_mask, mask)


@dataclass
class PolicyPass:
    scorer: Scorer | None  # None: TRL's own left-padded pass
    trl_pass: Callable[..., Any]
    # The model without its DDP wrapper, if one backward pass may follow several forward passes.
    bare_model: Any = None

    @property
    def pads_little(self) -> bool:
        """Whether rows of unlike length can share a micro-batch at no cost."""
        return self.scorer is not None and (self.scorer.pack or self.bare_model is not None)

    def uses_scorer(self, sampling_mask: Tensor | None) -> bool:
        # With top-k under vLLM, TRL normalises over the candidates that each token was sampled from.
        return self.scorer is not None and sampling_mask is None

    def all_rows(self, model: Any, input_ids: Tensor, attention_mask: Tensor, width: int) -> Tensor:
        """(B, width) log-probabilities without gradients, from the layout that the loss will use."""
        assert self.scorer is not None
        pairs = _pairs(input_ids, attention_mask, width)
        rows = [row for row, pair in enumerate(pairs) if len(pair.response)]
        scores = self.scorer.score(model, [pairs[row] for row in rows])
        table = torch.zeros(len(pairs), width, device=input_ids.device)
        return _fill(table, rows, [score.log_probs for score in scores])

    def some_rows(self, model: Any, batch: Batch, rows: Sequence[int], tables: Tables, router: bool = False) -> Tables:
        """`tables` with `rows` filled in, by exactly one pass of `model`.

        With no rows the pass is two tokens long and weighs 0. It keeps the ranks in step, and it gives each weight
        a zero gradient, without which the optimiser would skip its momentum and weight decay.
        """
        input_ids, attention_mask = (whole[list(rows)] for whole in _whole(batch))
        width, sampling_mask = tables.log_probs.size(1), batch.get("sampling_mask")
        # TRL also takes `completion_mask` for attention, so a hole that a subclass cuts in it needs TRL's pass.
        has_holes = bool((attention_mask[:, -width:].long().diff(dim=1) > 0).any())
        if images := {key: batch[key] for key in IMAGE_KEYS if key in batch}:  # these do not split by row
            rows, (input_ids, attention_mask) = range(len(tables.log_probs)), _whole(batch)
        if self.uses_scorer(sampling_mask) and not has_holes and not images:
            pairs = _pairs(input_ids, attention_mask, width) or [FILLER]
            log_probs, entropy, (router_loss, *_) = zip(*self._run(model, pairs, router), strict=True)
        else:
            candidates = None if sampling_mask is None or not rows else sampling_mask[list(rows)]
            if not rows:
                input_ids = torch.cat(FILLER)[None].to(input_ids.device)
                attention_mask, width = torch.ones_like(input_ids), 1
            options = {"compute_entropy": True, "compute_aux_loss": router, "sampling_mask": candidates}
            log_probs, entropy, router_loss = self.trl_pass(model, input_ids, attention_mask, width, **options | images)
        if not rows:
            return Tables(
                tables.log_probs + 0 * log_probs[0].sum(), tables.entropy, 0 * router_loss if router else None
            )
        return Tables(_fill(tables.log_probs, rows, log_probs), _fill(tables.entropy, rows, entropy), router_loss)

    def _run(self, model: Any, pairs: Sequence[Pair], router: bool) -> list[Any]:
        assert self.scorer is not None
        if self.scorer.pack or router or self.bare_model is None:
            return self.scorer.run(model, pairs, router=router)
        # Rows of like length share a pass. Only the first goes through DDP, which counts its passes on every rank.
        buckets = length_buckets([pair.width for pair in pairs])
        scores: dict[int, Any] = {}
        for bucket in buckets:
            found = self.scorer.run(model if bucket is buckets[0] else self.bare_model, [pairs[i] for i in bucket])
            scores.update(zip(bucket, found, strict=True))
        return [scores[i] for i in range(len(pairs))]


def _whole(batch: Batch) -> tuple[Tensor, Tensor]:
    """Ids and attention mask, each (B, P + T)."""
    ids, mask = (torch.cat([batch[f"prompt_{kind}"], batch[f"completion_{kind}"]], dim=1) for kind in ("ids", "mask"))
    return ids, mask


def _pairs(input_ids: Tensor, attention_mask: Tensor, width: int) -> list[Pair]:
    return [
        Pair(ids[:-width][real[:-width]], ids[-width:][real[-width:]])
        for ids, real in zip(input_ids.cpu(), attention_mask.bool().cpu(), strict=True)
    ]


def _fill(table: Tensor, rows: Sequence[int], values: Sequence[Tensor]) -> Tensor:
    if not rows:
        return table
    block = pad_sequence(list(values), batch_first=True).to(table)
    block = torch.nn.functional.pad(block, (0, table.size(1) - block.size(1)))
    return table.index_copy(0, torch.tensor(rows, device=table.device), block)
