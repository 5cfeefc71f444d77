"""Imitation: a group with no success is trained on its problem's worked solution, if the rewards accept that."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from accelerate.utils import gather_object

from ..trl_compat import get_chat_template_end_of_turn_token_id
from .batch import Rollout
from .rows import Row
from .solutions import read_solution, unsolved


class Lesson(NamedTuple):
    group: int
    row: Row
    ids: list[int]  # the solution, and the token that ends it


def lone_success(group_size: int, scaled: bool) -> float:
    """GRPO's advantage for the only right response of a group, with rewards of 0 and 1."""
    return (1 - 1 / group_size) * (math.sqrt(group_size) if scaled else 1)


class Imitation:
    """Has no state. Every rank must make every call."""

    def __init__(self, trainer: Any) -> None:
        self.args, self.tokenizer = trainer.args, trainer._tokenizer
        self.end_of_turn = None
        if trainer.processing_class.chat_template:
            self.end_of_turn = get_chat_template_end_of_turn_token_id(
                trainer.processing_class, chat_template=trainer.chat_template
            )

    def plan(self, rollouts: list[Rollout], rows: list[Row], group_size: int, rank: int) -> list[Lesson]:
        """A lesson for each group with no success and a solution. `rows` are this rank's of the batch."""
        lessons = []
        for number, row in unsolved(rollouts, rows, group_size, rank):
            if text := read_solution(row, self.args.imitate_from):
                ids = self.tokenizer(text, add_special_tokens=False)["input_ids"]
                end = None if isinstance(row["prompt"], str) else self.end_of_turn
                end = self.tokenizer.eos_token_id if end is None else end
                lessons.append(Lesson(number, row, ids if ids[-1] == end else [*ids, end]))
        return gather_object(lessons)

    def fits(self, lesson: Lesson) -> bool:
        """A solution is never cut short: that would teach the policy to run into the limit."""
        return len(lesson.ids) <= (self.args.max_completion_length or math.inf)

    def merge(
        self, rollouts: list[Rollout], lessons: Sequence[Lesson], graded: Sequence[Rollout], group_size: int
    ) -> list[Rollout]:
        """`rollouts` with each solution that was graded right in place of its group's least telling response.

        The failures keep their advantages, which are 0 if their rewards are equal. To push them down would cost a
        pass over each and add only noise, as the policy's own samples have a gradient of 0 on average. The solution's
        outcome is blanked, so that no credit rule takes it for a sample.
        """
        merged, advantage = list(rollouts), lone_success(group_size, self.args.scale_rewards != "none")
        for lesson, solution in zip(lessons, graded, strict=True):
            if solution.success == 1:
                places = range(lesson.group * group_size, (lesson.group + 1) * group_size)
                place = min(places, key=lambda i: abs(rollouts[i].advantage))
                merged[place] = replace(solution, reward=math.nan, success=math.nan, advantage=advantage, given=True)
        return merged
