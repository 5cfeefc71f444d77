"""Responses with their credit, as plain lists: what records, pages and the oracle check are made from."""

from dataclasses import dataclass, field


@dataclass
class ScoredResponse:
    """One response of T tokens. `evidence` is unclipped. `values` has the prior, then the value after each token."""

    token_ids: list[int]
    mask: list[bool]
    evidence: list[float]
    values: list[float]
    advantages: list[float]
    reward: float | None
    success: bool | None
    hint: str | None = None
    rewards: dict[str, float] = field(default_factory=dict)  # by function
    prefix: int = 0  # how many of its first tokens a restart gave it
    steps: list[int] | None = None  # with step rewards: each token's step, or -1
    step_rewards: list[float | None] | None = None

    def __post_init__(self) -> None:
        lengths = [len(self.mask), len(self.evidence), len(self.values) - 1, len(self.advantages)]
        if set(lengths) != {len(self.token_ids)}:
            raise ValueError(
                f"{len(self.token_ids)} tokens need as many entries in mask, evidence and advantages, and one more in "
                f"values; got {len(self.mask)}, {len(self.evidence)}, {len(self.advantages)} and {len(self.values)}."
            )


@dataclass
class ScoredGroup:
    """The responses sampled for one prompt."""

    prompt: str
    answer: str
    responses: list[ScoredResponse]
    question: str | None = None  # the prompt's last user turn
