"""One round of TRL's sampling and grading, as rollouts that every rank knows."""

import asyncio
import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor

from ..errors import InputError
from ..oracle.hints import named_fields
from ..trl_compat import overriding
from .batch import Batch, Content, Rollout, split_batch
from .grading import total_rewards
from .restarts import after_prefixes
from .rows import Row, plain_row, problem_hash, read_answers
from .success import Success

HintFunc = Callable[..., Any]


@dataclass
class _Graded:
    """What TRL shows only to its reward functions."""

    table: Tensor = field(default_factory=torch.Tensor)  # (all ranks' B, functions)
    prompts: Sequence[Any] = ()
    completions: Sequence[Any] = ()
    completion_ids: Sequence[list[int]] = ()


@dataclass
class Sampler:
    trainer: Any
    trl_sample: Callable[[list[Row]], Batch]  # `GRPOTrainer._generate_and_score_completions`
    success: Success
    hint_func: HintFunc | None
    spent: int = 0  # rollouts sampled for training

    def roll_out(self, rows: list[Row], group_size: int, prefixes: Sequence[list[int]] | None = None) -> list[Rollout]:
        """Sample and grade this rank's `rows`, and return the rollouts of all ranks, in TRL's order."""
        trainer, hooks = self.trainer, {}
        if prefixes is not None:
            limit = trainer.max_completion_length
            hooks["_generate_single_turn"] = after_prefixes(trainer._generate_single_turn, prefixes, limit)
        with overriding(trainer, **hooks):
            rollouts = self._round(rows, group_size, prefixes or ())
        self.spent += len(rollouts) * trainer.model.training
        return rollouts

    def grade(self, rows: list[Row], responses: list[list[int]]) -> list[Rollout]:
        """The rollouts of all ranks, as if the policy had written `responses`, one to each of this rank's `rows`."""
        trainer = self.trainer
        # TRL takes a missing log-probability to need no correction for vLLM.
        log_probs = [[None] * len(ids) for ids in responses] if trainer.use_vllm else None
        unlogged: dict[str, Any] = {
            key: defaultdict(list) if isinstance(log, dict) else [] for key, log in trainer._logs.items()
        }
        with overriding(
            trainer,
            _generate_single_turn=lambda *_, **__: (responses, log_probs, None),
            num_generations=1,
            _logs=unlogged,
        ):
            return self._round(rows, 1, sampled=False)

    def _round(
        self, rows: list[Row], group_size: int, prefixes: Sequence[list[int]] = (), sampled: bool = True
    ) -> list[Rollout]:
        trainer, learn = self.trainer, sampled and self.trainer.model.training
        problems = [problem_hash(row) for row in rows]
        rows = [dict(row) if trainer.processing_class.chat_template else plain_row(row) for row in rows]
        batch, graded = self._run_trl(rows)
        contents = split_batch(batch, [len(ids) for ids in graded.completion_ids])
        for content, prefix in zip(contents, prefixes, strict=False):
            content.mask_prefix(len(prefix))
        self._describe(contents, rows, graded, hinted=sampled)

        rewards = total_rewards(graded.table, trainer.reward_weights)
        if trainer.args.multi_objective_aggregation == "normalize_then_sum":  # then the weighted sum can rank otherwise
            rewards = trainer.accelerator.gather(batch["advantages"]).masked_fill(rewards.isnan(), torch.nan)
        successes, scores = self.success.judge(graded.table, trainer.reward_weights, group_size, learn=learn)
        stops, rank = [*trainer.eos_token_ids, trainer._tokenizer.pad_token_id], trainer.accelerator.process_index
        own = [
            (advantage, len(c.prompt_ids) + len(c.ids), int(c.mask.sum()), int(c.ids[-1]) not in stops, problem, rank)
            for c, problem, advantage in zip(contents, problems, batch["advantages"].tolist(), strict=True)
        ]
        outcomes = zip(rewards.tolist(), successes.tolist(), scores.tolist(), strict=True)
        rollouts = [Rollout(*outcome, *rest) for outcome, rest in zip(outcomes, gather_object(own), strict=True)]
        for rollout, content in zip((r for r in rollouts if r.owner == rank), contents, strict=True):
            rollout.content = content
        return rollouts

    def own_share(self, problems: Sequence[Any], group_size: int) -> list[Any]:
        """This rank's part of a batch that holds each of `problems` `group_size` times."""
        rows, accelerator = [row for row in problems for _ in range(group_size)], self.trainer.accelerator
        size = len(rows) // accelerator.num_processes
        return rows[accelerator.process_index * size :][:size]

    def _run_trl(self, rows: list[Row]) -> tuple[Batch, _Graded]:
        trainer, graded = self.trainer, _Graded()
        calculate = trainer._calculate_rewards  # a subclass's, if it has one

        def watched(inputs: Any, prompts: Any, completions: Any, completion_ids_list: Any) -> Tensor:
            table = graded.table = calculate(inputs, prompts, completions, completion_ids_list)
            graded.prompts, graded.completions, graded.completion_ids = prompts, completions, completion_ids_list
            if trainer.args.length_penalty_factor:
                # A response that could not be graded must not pass for a wrong one because it has a length.
                table[table[:, :-1].isnan().all(dim=1), -1] = torch.nan
            return table

        with overriding(trainer, _calculate_rewards=watched):
            return self.trl_sample(rows), graded

    def _describe(self, contents: list[Content], rows: list[Row], graded: _Graded, hinted: bool) -> None:
        """Keep what the hint and the records are made from. By now `rows` also hold a `rollout_func`'s fields."""
        trainer, args = self.trainer, self.trainer.args
        answers: Sequence[str | None] = [None] * len(rows)
        if trainer.credit_rule is not None or args.restart_from:
            answers = read_answers(rows, args.answer_column)
        table = graded.table[trainer.accelerator.process_index * len(rows) :].tolist()
        hints = self._hints(rows, graded) if hinted and self.hint_func and trainer.credit_rule else [None] * len(rows)
        names = named_fields(args.oracle_template) - {"answer"}
        for i, (content, row) in enumerate(zip(contents, rows, strict=True)):
            content.prompt, content.answer, content.hint = graded.prompts[i], answers[i], hints[i]
            content.columns = {name: row[name] for name in names if name in row}
            content.rewards = dict(zip(trainer.reward_func_names, table[i], strict=False))
            if trainer.environment_factories is not None:
                content.environment = trainer._batch_environments[i]

    def _hints(self, rows: list[Row], graded: _Graded) -> list[Any]:
        assert self.hint_func is not None
        trainer = self.trainer
        keywords = {key: [row[key] for row in rows] for key in rows[0] if key not in ("prompt", "completion")}
        keywords |= {"prompts": graded.prompts, "completions": graded.completions}  # type: ignore[dict-item]
        keywords |= {"completion_ids": graded.completion_ids, "trainer_state": trainer.state}  # type: ignore[dict-item]
        keywords |= {"log_extra": trainer._log_completion_extra, "log_metric": trainer._log_metric}
        if trainer.environments is not None:
            keywords["environments"] = trainer.environments
        hints = self.hint_func(**keywords)
        if inspect.iscoroutine(hints):
            hints = _wait_for(hints, getattr(trainer, "async_loop", None))
        if not isinstance(hints, list | tuple) or len(hints) != len(rows):
            got = f"{len(hints)} hints" if isinstance(hints, list | tuple) else f"a {type(hints).__name__}"
            raise InputError(f"hint_func returned {got}. Return a list of {len(rows)}: a text or None per completion.")
        return ["" if hint is None else str(hint).strip() for hint in hints]


def _wait_for(coroutine: Any, loop: asyncio.AbstractEventLoop | None) -> Any:
    """On the loop of TRL's own async rewards, whose clients it may share, or else on a thread: notebooks run a loop."""
    if loop is not None:
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()
