"""Short tasks whose every step can be checked, so that the first wrong token of a response is known."""

import random
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any

Problem = dict[str, Any]
SYSTEM = {"role": "system", "content": "Show each step."}


def problem(question: str, steps: list[str], answer: Any) -> Problem:
    """`solution` is in the style of the warm-up. `words` says the same, at about the same length, in a foreign one."""
    first, *rest = steps
    words = ", ".join([first, *(re.sub(r"^-?\d+", "", step) for step in rest)])
    words = re.sub(r"(?<=\d)-|(?<=, )-", " less ", words).replace("+", " plus ").replace("=", " is ").replace("  ", " ")
    return {
        "prompt": [SYSTEM, {"role": "user", "content": question}],
        "answer": str(answer),
        "solution": "\n".join([*steps, rf"\boxed{{{answer}}}"]),
        "words": rf"{words}: \boxed{{{answer}}}",
    }


def sums(seed: int, steps: int, low: int, high: int) -> Iterator[Problem]:
    rng = random.Random(seed)
    while True:
        total = rng.randint(11, 79)
        words, lines = [f"Start with {total}."], []
        for _ in range(steps):
            term = rng.randint(low, high)
            change = -term if term < total and (total > 99 or rng.random() < 0.5) else term
            words.append(f"{'Add' if change > 0 else 'Subtract'} {term}.")
            lines.append(f"{total}{change:+}={total + change}")
            total += change
        yield problem(" ".join(words), lines, total)


def _gym(name: str, seed: int, **settings: Any) -> Iterator[dict[str, Any]]:
    import reasoning_gym

    # It seeds each row with seed + index, so two seeds must lie further apart than a set is long.
    rows = reasoning_gym.create_dataset(name, seed=seed * 10**6, size=10**6, **settings)
    return (rows[i] for i in count())


def chain_sum(seed: int, terms: int, digits: int) -> Iterator[Problem]:
    """reasoning-gym's `chain_sum`, whose totals may be negative. The worked steps are ours."""
    for row in _gym("chain_sum", seed, min_terms=terms, max_terms=terms, min_digits=digits, max_digits=digits):
        total, *changes = map(int, re.findall(r"[-+]?\d+", row["metadata"]["expression"].replace(" ", "")))
        lines = []
        for change in changes:
            lines.append(f"{total}{change:+}={total + change}")
            total += change
        yield problem(row["question"], lines, row["answer"])


@dataclass(frozen=True)
class Task:
    draw: Callable[[int], Iterator[Problem]]
    token_limit: int
    warm_up: int = 96  # solutions that the model sees before any run

    def problems(self, size: int, split: str, seed: int = 0) -> list[Problem]:
        """A question's hash puts it in one split, so that no test problem is ever trained on."""
        rows = (row for row in self.draw(seed) if _split(row) == split)
        return list(islice(rows, size))


def _split(row: Problem) -> str:
    return {0: "test", 1: "warm-up"}.get(zlib.crc32(row["prompt"][-1]["content"].encode()) % 8, "train")


TASKS = {
    "sums-easy": Task(partial(sums, steps=3, low=2, high=19), 44),
    # The same problems for a model that has barely seen the format: three groups in four are all wrong.
    "sums-cold": Task(partial(sums, steps=3, low=2, high=19), 44, warm_up=16),
    # Held back: no setting was chosen on it. Seven groups in ten are all wrong.
    "chain-short": Task(partial(chain_sum, terms=3, digits=2), 36),
    # GRPO does not clearly learn these three in 40,000 tokens: many of its rewards go to errors that cancel.
    "sums-long": Task(partial(sums, steps=4, low=2, high=19), 54),
    "sums-hard": Task(partial(sums, steps=4, low=12, high=79), 56),
    "chain-sum": Task(partial(chain_sum, terms=4, digits=2), 48),
}


def is_right(text: str, answer: str) -> bool:
    return re.findall(r"\\boxed\{([^{}]*)\}", text)[-1:] == [answer]
