"""Gymnasium's FrozenLake, played turn by turn on random maps that do not slip.

Each turn the policy reads its cell and the four tiles around it, and answers with one token. An episode succeeds at the
goal, and fails in a hole or after half as many turns again as the shortest way could take. A turn's reward is 1 if it
brings the goal nearer, and else -1.
"""

import copy
import zlib
from collections import deque
from functools import cache
from itertools import count, islice
from typing import Any

import torch
from gymnasium.envs.toy_text.frozen_lake import FrozenLakeEnv, generate_random_map

MOVES = {" left": (0, -1), " down": (1, 0), " right": (0, 1), " up": (-1, 0)}  # in the order of Gymnasium's actions
TILES = {"S": " ice", "F": " ice", "G": " goal", "H": " hole", None: " wall"}


@cache
def maps(size: int, split: str, number: int) -> list[str]:
    """A map's hash puts it in one split, so that no test map is ever trained on."""
    drawn = ("/".join(generate_random_map(size, p=0.8, seed=seed)) for seed in count())
    return list(islice((lake for lake in drawn if (zlib.crc32(lake.encode()) % 4 == 0) == (split == "test")), number))


def turn_limit(size: int) -> int:
    return 3 * (size - 1)


class Episode:
    def __init__(self, lake: str) -> None:
        self.rows = lake.split("/")
        self.env = copy.copy(_at_start(lake))
        self.cell, self.distances = divmod(int(self.env.s), len(self.rows)), _distances(lake)
        self.rewards: list[float] = []
        self.success, self.over = 0.0, False

    def observe(self) -> list[str]:
        """As words, each of which is one token."""
        around = [_tile(self.rows, self.cell[0] + down, self.cell[1] + right) for down, right in MOVES.values()]
        return ["\n", *map(str, self.cell), *(TILES[tile] for tile in around), ":"]

    def play(self, word: str) -> None:
        """A word that is no move wastes the turn."""
        before = self.distances[self.cell]
        if word in MOVES:
            state, reward, self.over, *_ = self.env.step(list(MOVES).index(word))
            self.cell, self.success = divmod(int(state), len(self.rows)), float(reward)
        self.rewards.append(1.0 if self.distances.get(self.cell, before) < before else -1.0)
        self.over = self.over or len(self.rewards) == turn_limit(len(self.rows))


@cache
def _at_start(lake: str) -> FrozenLakeEnv:
    """Episodes share its table of moves, which takes longer to build than they take to play."""
    env = FrozenLakeEnv(desc=lake.split("/"), is_slippery=False)
    env.reset(seed=0)
    return env


def _tile(rows: list[str], row: int, column: int) -> str | None:
    return rows[row][column] if 0 <= row < len(rows) and 0 <= column < len(rows) else None


@cache
def _distances(lake: str) -> dict[tuple[int, int], int]:
    """From each cell that is no hole to the goal, in moves."""
    rows = lake.split("/")
    distances = {(len(rows) - 1, len(rows) - 1): 0}
    waiting = deque(distances)
    while waiting:
        row, column = waiting.popleft()
        for cell in ((row + down, column + right) for down, right in MOVES.values()):
            if cell not in distances and _tile(rows, *cell) in ("S", "F"):
                distances[cell] = distances[row, column] + 1
                waiting.append(cell)
    return distances


@torch.no_grad()
def play(model: Any, tokenizer: Any, prompt: str, lakes: list[str]) -> dict[str, Any]:
    """An episode on each map, as a `rollout_func` returns them. Episodes that agree so far share a row of the pass."""
    token = cache(lambda word: tokenizer(word, add_special_tokens=False)["input_ids"][0])
    prompt_ids, episodes = tokenizer(prompt)["input_ids"], [Episode(lake) for lake in lakes]
    ids, masks = [list[int]() for _ in lakes], [list[int]() for _ in lakes]
    output, row_of = model(torch.tensor([prompt_ids]), use_cache=True, logits_to_keep=1), [0] * len(lakes)
    cache_name = "cache" if "cache" in output else "past_key_values"  # as an older transformers calls it
    past = output[cache_name]
    while going := [i for i, episode in enumerate(episodes) if not episode.over]:
        branches: dict[tuple[int, ...], int] = {}
        for i in going:
            seen = [token(word) for word in episodes[i].observe()]
            row_of[i] = branches.setdefault((row_of[i], *ids[i][-1:], *seen), len(branches))
            ids[i] += seen
            masks[i] += [0] * len(seen) + [1]
        table = torch.tensor(list(branches))  # (rows, 1 + new tokens)
        past.reorder_cache(table[:, 0])
        logits = model(table[:, 1:], **{cache_name: past}, use_cache=True, logits_to_keep=1).logits[:, -1]
        for i, move in zip(going, logits[[row_of[i] for i in going]].softmax(-1).multinomial(1).tolist(), strict=True):
            ids[i] += move
            episodes[i].play(tokenizer.decode(move))
    return {
        "prompt_ids": [prompt_ids] * len(lakes),
        "completion_ids": ids,
        "env_mask": masks,
        "logprobs": None,
        "reached": [episode.success for episode in episodes],
        "turn_rewards": [episode.rewards for episode in episodes],
    }
