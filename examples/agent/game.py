"""An agent that finds a number by guessing. Each public method but `reset` and `get_reward` is a tool."""

from typing import Any


class GuessTheNumber:
    def reset(self, secret: int, highest: int, **kwargs: Any) -> str:
        """Gets a row's columns, and returns the prompt."""
        self.secret, self.found = secret, False
        return f"I am thinking of a whole number from 1 to {highest}. Find it with the tool `guess`."

    def guess(self, number: int) -> str:
        """Try a number.

        Args:
            number: Your guess.
        """
        self.found |= number == self.secret
        return "right" if number == self.secret else "too low" if number < self.secret else "too high"

    def get_reward(self) -> float:
        return float(self.found)


def hint(secret: list[int], **kwargs: Any) -> list[str]:
    """What the oracle is told, and the policy is not."""
    return [f"The number is {number}." for number in secret]
