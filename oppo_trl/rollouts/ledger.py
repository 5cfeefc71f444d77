"""One generation's evidence and credit. A group can span ranks, so every rank keeps the whole ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..credit.metrics import credit_metrics
from ..credit.rule import CreditRule, Outcomes
from ..oracle.evidence import Evidence
from ..prompts import plain_text
from .batch import Rollout, outcomes_of
from .scored import ScoredGroup, ScoredResponse


class Ledger:
    """Rows are numbered across ranks. With no `rule`, each response keeps TRL's one advantage."""

    def __init__(self, rollouts: list[Rollout], group_size: int, rule: CreditRule | None, device: torch.device) -> None:
        self.rollouts, self.group_size, self.rule, self.device = rollouts, group_size, rule, device
        outcomes = outcomes_of(rollouts, group_size)
        may_move = outcomes.advantages != 0 if rule is None else rule.live(outcomes)
        self.live = [
            (flag or r.given) and r.trained_tokens > 0 for flag, r in zip(may_move.tolist(), rollouts, strict=True)
        ]
        self._scored = [rule is not None and live and not r.given for live, r in zip(self.live, rollouts, strict=True)]
        self.awaited = {row for row, scored in enumerate(self._scored) if scored}
        self.groups = sorted({row // group_size for row in self.awaited})
        self.noise = Outcomes.noise  # of the oracle whose evidence is entered
        self._unfinished: dict[int, Evidence] = {}  # this rank's rows that wait for a pass of the policy
        self._evidence: dict[int, Evidence] = {}
        self._masks: dict[int, Tensor] = {}
        self._advantages: dict[int, Tensor] = {}

    def awaits_policy(self, part: Evidence) -> bool:
        """Whether the policy's log-probabilities are still needed, as s_t or by the rule."""
        read = self.rule is not None and self.rule.reads_policy and (part.hinted or self.rule.reads_unhinted)
        return part.lacks_plain or (read and part.log_probs is None)

    def enter(self, found: Mapping[int, Evidence]) -> None:
        """Share this rank's new evidence, and credit each group that is now whole. Every rank must call this."""
        self._unfinished |= {row: part for row, part in found.items() if self.awaits_policy(part)}
        finished = [(row, found[row], self.rollouts[row].held.mask) for row in found if row not in self._unfinished]
        touched = set()
        for row, part, mask in gather_object(finished):
            self._evidence[row], self._masks[row] = part, mask
            self.awaited.remove(row)
            touched.add(row // self.group_size)
        whole = sorted(touched - {row // self.group_size for row in self.awaited})
        if whole and self.rule is not None:
            advantages = self.rule(*self._tensors(whole)).advantages.cpu()
            for row, padded in zip(self._rows(whole), advantages, strict=True):
                if self._scored[row]:
                    self._advantages[row] = padded[: len(self._masks[row])]

    def enter_policy_scores(self, rows: Sequence[int | None], log_probs: Tensor, real: Tensor) -> None:
        """Finish the rows that await a pass of the policy, from its (B, T) result. Every rank must call this."""
        found = {}
        for row, scores in zip(rows, log_probs.detach().masked_fill(real == 0, torch.nan).cpu(), strict=True):
            if row is not None and (part := self._unfinished.pop(row, None)) is not None:
                padded = torch.nn.functional.pad(scores, (0, len(part.values) - len(scores)), value=torch.nan)
                found[row] = part.with_policy(padded)
        self.enter(found)

    def advantages(self, rows: Sequence[int | None], width: int) -> Tensor:
        """(len(rows), width). TRL trims only masked columns, so nothing but zeros is ever cut.

        A row with no credit of its own has its response's advantage, which is 0 unless it is a solution to
        imitate or a subclass has interfered.
        """
        table = torch.zeros(len(rows), width)
        for i, row in enumerate(rows):
            if row in self._advantages:
                credit = self._advantages[row][:width]
                table[i, : len(credit)] = credit
            elif row is not None and (self.live[row] or not self.rollouts[row].trained_tokens):
                table[i] = self.rollouts[row].advantage
        return table.to(self.device)

    def close(self, learn: bool) -> dict[str, float]:
        """The metrics of a ledger that awaits nothing. With `learn`, the rule then sees the outcomes."""
        if self.rule is None or not self.groups:
            return {}
        tensors = self._tensors(self.groups)
        metrics = credit_metrics(*tensors, self.rule(*tensors))
        found = self._evidence.values()
        metrics["unscored_tokens"] = sum(part.unscored for part in found) / sum(len(part.values) for part in found)
        if learn and metrics["unhinted"] < 1:
            self.rule.observe(*tensors)
        return metrics

    def sample(self, size: int) -> list[ScoredGroup]:
        """The first `size` scored groups, for the credit log. Every rank must call this."""
        groups = self.groups[:size]
        if self.rule is None or not groups:
            return []
        rows = self._rows(groups)
        held = [(row, self.rollouts[row].content) for row in rows]
        light = [(row, replace(c, prompt=plain_text(c.prompt), images={}, columns={})) for row, c in held if c]
        contents = dict(gather_object(light))
        evidence, mask, outcomes = self._tensors(groups, width=max(len(c.ids) for c in contents.values()))
        credit = self.rule(evidence, mask, outcomes)
        sampled = []
        for i, row in enumerate(rows):
            content, ids = contents[row], contents[row].ids.tolist()
            if i % self.group_size == 0:
                sampled.append(ScoredGroup(content.prompt, content.answer or "", []))
            reward, success, end = outcomes.rewards[i], outcomes.successes[i], len(ids)
            response = ScoredResponse(
                ids,
                mask[i, :end].tolist(),
                evidence[i, :end].tolist(),
                credit.values[i, : end + 1].tolist(),
                credit.advantages[i, :end].tolist(),
                None if reward.isnan() else reward.item(),
                None if success.isnan() else bool(success),
                content.hint or None,
                content.rewards,
                content.prefix,
            )
            sampled[-1].responses.append(response)
        return sampled

    def _rows(self, groups: Sequence[int]) -> list[int]:
        return [group * self.group_size + i for group in groups for i in range(self.group_size)]

    def _tensors(self, groups: Sequence[int], width: int = 0) -> tuple[Tensor, Tensor, Outcomes]:
        """Evidence (B, T), mask (B, T) and outcomes of whole groups. A row that was not scored is all masked."""
        rows = self._rows(groups)
        blank = torch.zeros(width)
        evidence = pad_sequence([self._evidence[row].values if self._scored[row] else blank for row in rows], True)
        mask = pad_sequence([self._masks[row] if self._scored[row] else blank.bool() for row in rows], True)
        outcomes = outcomes_of([self.rollouts[row] for row in rows], self.group_size, self.device)
        hinted = [not self._scored[row] or self._evidence[row].hinted for row in rows]
        outcomes = replace(outcomes, hinted=torch.tensor(hinted, device=self.device), noise=self.noise)
        if self.rule is not None and self.rule.reads_policy:
            log_probs = torch.zeros_like(evidence, dtype=torch.float32)
            for i, row in enumerate(rows):
                if self._scored[row] and (scores := self._evidence[row].log_probs) is not None:
                    log_probs[i, : len(scores)] = scores
            outcomes = replace(outcomes, log_probs=log_probs.to(self.device))
        return torch.where(mask, evidence, 0.0).to(self.device), mask.to(self.device), outcomes
