"""Grading with the user's reward functions, called as TRL calls them and read as training reads them."""

import asyncio
import inspect
import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import torch
from tqdm.auto import tqdm
from transformers import TrainerState

from ..errors import InputError
from ..prompts import plain_text
from ..rewards import answer_reward
from ..shared.calls import check_signature, required_arguments, reward_name
from ..shared.reward_names import TRL_ACCURACY, TRL_CHAT_REWARDS, load_reward
from ..shared.success import Success
from .completions import Response
from .options import EvalOptions
from .problems import Problem
from .store import Journal, Record

Table = list[list[float | None]]  # one problem's rewards: (functions, responses)


class OwnRewards:
    def __init__(self, options: EvalOptions) -> None:
        self.options, self.given = options, list(options.reward_funcs or ())
        self.funcs = [load_reward(name) for name in self.given]
        self.names = [reward_name(func) for func in self.funcs]
        self.weights = options.reward_weights or [1.0] * len(self.funcs)
        if len(self.weights) != len(self.funcs):
            raise InputError(f"reward_weights has {len(self.weights)} entries for {len(self.funcs)} reward_funcs.")
        self.success = Success(self.funcs, self.names, options.success_reward, options.success_threshold)
        self.success.load_state_dict(options.success_state or {})

    @property
    def need_answers(self) -> bool:
        compare = any(name in TRL_ACCURACY for name in self.given)
        return compare or any("answer" in required_arguments(func) for func in self.funcs)

    def settings(self) -> Record:
        """What decides the journalled rewards. Which of them means success is worked out anew each time."""
        return {"reward_funcs": self.given}

    def check(self, problem: Problem, source: str, has_ids: bool) -> None:
        fix = "Add that column, or grade with --reward_funcs answer_reward."
        for name, func in zip(self.given, self.funcs, strict=True):
            check_signature(func, list(self._columns(problem, name)), source, fix)
            if not has_ids and "completion_ids" in required_arguments(func):
                raise InputError(f"The reward {name} reads token ids. Give --model_name_or_path, for its tokenizer.")

    def grade(
        self, jobs: Sequence[tuple[Problem, list[Response], list[Any]]], journal: Journal, as_chats: bool
    ) -> tuple[list[list[str]], Record]:
        """The verdicts for each (problem, responses, their token ids), and what results.json says of the rewards."""
        saved = {record["problem_id"]: record["rewards"] for record in journal.recover()}
        missing = [job for job in jobs if job[0].id not in saved]
        with asyncio.Runner() as runner:  # one loop for all calls, since a judge's client is tied to it
            for problem, responses, ids in tqdm(missing, "Grading", len(jobs), initial=len(saved), unit="problem"):
                saved[problem.id] = [
                    self._call(i, problem, responses, ids, as_chats, runner) for i in range(len(self.funcs))
                ]
                journal.append({"problem_id": problem.id, "rewards": saved[problem.id]})
        tables: list[Table] = [saved[problem.id] for problem, _, _ in jobs]
        verdicts = self._verdicts(tables)
        given = [[value for table in tables for value in table[i] if value is not None] for i in range(len(self.names))]
        means = {name: fmean(values) if values else None for name, values in zip(self.names, given, strict=True)}
        return verdicts, {"success": self.success.describe(), "mean_rewards": means}

    def _columns(self, problem: Problem, name: str) -> dict[str, Any]:
        columns = dict(problem.columns or {"answer": problem.answer})
        columns.pop("prompt", None)
        if name in TRL_ACCURACY and not problem.untouched:  # a benchmark's `solution` is the working, if it has one
            columns["solution"] = rf"\boxed{{{problem.answer}}}"
        return columns

    def _call(
        self, i: int, problem: Problem, responses: list[Response], ids: list[Any], as_chats: bool, runner: Any
    ) -> list[float | None]:
        name, func, count = self.given[i], self.funcs[i], len(responses)
        prompt: Any = problem.prompt
        completions = [response.completion for response in responses]
        if (as_chats and not isinstance(prompt, str)) or name in TRL_CHAT_REWARDS:
            completions = [[{"role": "assistant", "content": c}] if isinstance(c, str) else c for c in completions]
        else:
            prompt = plain_text(prompt)
        arguments: dict[str, Any] = {key: [value] * count for key, value in self._columns(problem, name).items()}
        arguments |= {"prompts": [prompt] * count, "completions": completions, "completion_ids": ids}
        arguments |= {"trainer_state": TrainerState(), "log_extra": _ignore, "log_metric": _ignore}
        if func is answer_reward:
            arguments["thinking_opened"] = responses[0].thinking_opened
        rewards = func(**arguments)
        if inspect.iscoroutine(rewards):
            rewards = runner.run(rewards)
        try:
            numbers = [math.nan if value is None else float(value) for _, value in zip(ids, rewards, strict=True)]
        except (TypeError, ValueError):
            raise InputError(
                f"The reward {name} must return a number or None for each of {count} completions, not "
                f"{str(rewards)[:80]}. The samples are saved: mend it, and repeat the command."
            ) from None
        return [number if math.isfinite(number) else None for number in numbers]

    def _verdicts(self, tables: list[Table]) -> list[list[str]]:
        size = max(len(table[0]) for table in tables)
        padded = [
            [[math.nan if x is None else x for x in row] + [math.nan] * (size - len(row)) for row in t] for t in tables
        ]
        rewards = torch.tensor(padded).transpose(1, 2).flatten(0, 1)  # (problems × size, functions)
        weights = torch.tensor(self.weights)
        self.success.judge(rewards, weights, size)
        # Then each response alone: training may call the better half of a group right, which pass@k must not.
        successes = self.success.judge(rewards, weights, 1, learn=False)[0].view(-1, size).tolist()
        return [
            [{1: "correct", 0: "wrong"}.get(success, "not_graded") for success in row[: len(table[0])]]
            for row, table in zip(successes, tables, strict=True)
        ]


def _ignore(*args: Any, **kwargs: Any) -> None:
    """Stands for the trainer's loggers."""
