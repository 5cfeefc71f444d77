"""From a generation's rollouts to their hints, and from those to the evidence in its ledger."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import gather_object

from ..oracle.contexts import Contexts
from ..oracle.evidence import Oracle
from ..oracle.hints import fill_template, named_fields, pick_sibling
from .batch import Content
from .generation import Generation
from .ledger import Ledger


@dataclass
class Consultant:
    oracle: Oracle
    tools_of: Callable[[Content], Sequence[Any] | None]
    # The policy's log-probabilities by a pass of their own, for a rule that reads them. Every rank calls it.
    score_policy: Callable[[list[Content]], list[torch.Tensor]]

    def contexts(self, content: Content) -> Contexts:
        if content.hint is None:
            content.hint = fill_template(self.oracle.template, content.answer, content.columns)
        return self.oracle.contexts(content.prompt, content.hint, self.tools_of(content), content.prompt_ids)

    def consult(self, generation: Generation, reuse: bool, is_policy: bool, noise: float) -> None:
        """Enter the evidence of this rank's rows. Every rank must call this.

        With `reuse`, log-probabilities may come from the old policy's pass or from the loss's, if that is in time
        for credit. With `is_policy`, they are the plain scores too.
        """
        ledger = generation.ledger
        ledger.noise = noise
        old = generation.holds("old_per_token_logps")
        scores_come = reuse and not generation.holds("sampling_mask") and (old or generation.groups_whole)
        rows = [row for row in sorted(ledger.awaited) if ledger.rollouts[row].content is not None]
        contents = [ledger.rollouts[row].held for row in rows]
        self._find_siblings(ledger, rows)
        contexts = [self.contexts(content) for content in contents]
        known = [
            scores_come and is_policy and torch.equal(content.prompt_ids, context.plain)
            for content, context in zip(contents, contexts, strict=True)
        ]
        found = self.oracle.score(contexts, [content.ids for content in contents], known, self._example(ledger))
        waiting = {i: contents[i] for i, part in enumerate(found) if ledger.awaits_policy(part)}
        if scores_come and old:
            for i, content in waiting.items():
                found[i] = found[i].with_policy(content.per_token["old_per_token_logps"])
        elif not scores_come and ledger.rule is not None and ledger.rule.reads_policy:
            scores = self.score_policy(list(waiting.values()))
            for i, log_probs in zip(waiting, scores, strict=True):
                found[i] = found[i].with_policy(log_probs)
        ledger.enter(dict(zip(rows, found, strict=True)))

    def _example(self, ledger: Ledger) -> Contexts | None:
        """What a sharded rank scores to keep in step, if its passes must go through the vision tower."""
        with_images = (r.content for r in ledger.rollouts if r.content is not None and r.content.images)
        content = next(with_images, None) if self.oracle.scorer.lockstep else None
        return None if content is None else self.oracle.contexts(content.prompt, "", self.tools_of(content))

    def _find_siblings(self, ledger: Ledger, rows: Sequence[int]) -> None:
        """Fill `{sibling}`, unless the data has a column of that name. A group's right responses lie on any rank."""
        if "sibling" not in named_fields(self.oracle.template):
            return
        size, groups = ledger.group_size, set(ledger.groups)
        right: dict[int, list[list[int]]] = {group: [] for group in groups}
        own = [
            (row // size, rollout.content.ids.tolist())
            for row, rollout in enumerate(ledger.rollouts)
            if rollout.content is not None and rollout.success == 1 and row // size in groups
        ]
        for group, ids in sorted(gather_object(own)):  # sorted, so that the choice does not depend on the placement
            right[group].append(ids)
        for row in rows:
            content = ledger.rollouts[row].held
            if (ids := pick_sibling(content.ids.tolist(), right[row // size])) is not None:
                text = self.oracle.policy_prompter.tokenizer.decode(ids, skip_special_tokens=True)
                content.columns.setdefault("sibling", text)
