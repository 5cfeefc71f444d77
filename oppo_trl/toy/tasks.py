"""The built-in tasks. Every step of every task adds two digits and keeps the last digit of the sum.

A warmed-up model has a bad habit on 40 of the 100 addition facts: half of the time it gives one particular
wrong digit. That is what reinforcement learning has to mend, and sharpening the model alone does not mend it.
"""

import math
import random
import zlib
from dataclasses import dataclass
from typing import Any, Literal

ORACLE_TEMPLATE = "#{answer}"
FILLER = "abcdefgh"
SLIP_RATE = 0.5

Split = Literal["train", "test"]
Sums = list[list[int]]  # a problem: the terms of each of its sums


def _bad_habits() -> dict[tuple[int, int], int]:
    rng = random.Random(0)
    facts = rng.sample([(a, b) for a in range(10) for b in range(10)], 40)
    return {(a, b): (a + b + rng.randint(1, 9)) % 10 for a, b in facts}


BAD_HABITS = _bad_habits()  # weak fact: the wrong digit that it tempts the model to give


@dataclass(frozen=True)
class Task:
    """`sums` sums of `terms` digits each. The answer has one digit for each sum."""

    family: str  # tasks of one family share a warmed-up model
    sums: int
    terms: int
    weak_steps: tuple[int, ...]  # how many steps of a problem may use a weak fact: the difficulty
    filler: int = 0  # random letters before each step, which have no bearing on the reward

    @property
    def shows_working(self) -> bool:
        """Whether the steps come before the box. If not, they are the digits in the box."""
        return self.terms > 2 or self.filler > 0

    @property
    def response_tokens(self) -> int:
        """The length of a well-formed response, with its EOS."""
        working = self.sums * (self.terms - 1) * (1 + self.filler) if self.shows_working else 0
        return working + self.sums + 3

    @property
    def token_limit(self) -> int:
        """A length budget whose last fifth, which DAPO penalises, a well-formed response does not enter."""
        return math.ceil(1.25 * self.response_tokens)

    def draw(self, rng: random.Random, split: Split) -> Sums:
        """A problem of any difficulty. A checksum puts one problem in ten in the test split, for good."""
        while True:
            problem = [rng.choices(range(10), k=self.terms) for _ in range(self.sums)]
            if (zlib.crc32(str(problem).encode()) % 10 == 0) == (split == "test"):
                return problem

    def prompt(self, problem: Sums) -> str:
        sums = ["+".join(map(str, terms)) for terms in problem]
        text = "".join(f"{one} " for one in sums) if self.terms == 2 else ";".join(sums)
        # The last sign tells the model which of a family's two lengths to write.
        return text + ("?" if self.filler > 1 else "=")

    def solve(self, problem: Sums, rng: random.Random, slip_rate: float) -> tuple[str, str]:
        """A response that slips on weak facts at `slip_rate`, and the answer that it arrives at."""
        working = answer = ""
        for total, *terms in problem:
            for term in terms:
                slips = (total, term) in BAD_HABITS and rng.random() < slip_rate
                total = BAD_HABITS[total, term] if slips else (total + term) % 10
                working += "".join(rng.choices(FILLER, k=self.filler)) + str(total)
            answer += str(total)
        return f"{working if self.shows_working else ''}\\boxed{{{answer}}}", answer

    def problems(self, count: int, split: Split, seed: int = 0) -> list[dict[str, str]]:
        """`count` different problems of this task's difficulty, as rows with `prompt` and `answer`."""
        rng = random.Random(f"{split} {seed}")
        answers: dict[str, str] = {}
        while len(answers) < count:
            problem = self.draw(rng, split)
            if _weak_steps(problem) in self.weak_steps:
                answers[self.prompt(problem)] = "".join(str(sum(terms) % 10) for terms in problem)
        return [{"prompt": prompt, "answer": answer} for prompt, answer in answers.items()]


def _weak_steps(problem: Sums) -> int:
    return sum((sum(terms[:i]) % 10, terms[i]) in BAD_HABITS for terms in problem for i in range(1, len(terms)))


TASKS = {
    # Each step is a digit of the answer, so the hint speaks of every step.
    "columns": Task("columns", sums=6, terms=2, weak_steps=(1, 2)),
    "columns-hard": Task("columns", sums=6, terms=2, weak_steps=(4, 5)),
    # One running sum, so the hint says little before the last step.
    "chain": Task("chain", sums=1, terms=7, weak_steps=(1, 2)),
    "chain-hard": Task("chain", sums=1, terms=7, weak_steps=(3, 4)),
    # Four steps among filler. The two lengths differ in nothing else.
    "sparse-15": Task("sparse", sums=4, terms=2, weak_steps=(2, 3), filler=1),
    "sparse-39": Task("sparse", sums=4, terms=2, weak_steps=(2, 3), filler=7),
    # Two short running sums, so the hint speaks of every third step.
    "relay": Task("relay", sums=2, terms=4, weak_steps=(2, 3)),
    # Three sums of two steps each. No credit rule was developed on this task.
    "triples": Task("triples", sums=3, terms=3, weak_steps=(4, 5)),
}
# Enough for a model of each family to get 98% of the problems with no weak fact right.
WARM_UP_STEPS = {"columns": 800, "chain": 2000, "sparse": 1000, "relay": 2000, "triples": 2000}


def exact_reward(completions: list[str], answer: list[str], **kwargs: Any) -> list[float]:
    """1 where a response ends with its boxed answer. Far cheaper than `answer_reward`, which also reads these."""
    return [float(text.endswith(f"\\boxed{{{gold}}}")) for text, gold in zip(completions, answer, strict=True)]
