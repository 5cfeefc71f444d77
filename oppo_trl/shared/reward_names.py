"""Reward functions by the names that flags and recipes give them: ours, and those of `trl grpo`."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from ..errors import InputError
from .names import load_named, split_name

DEFAULT_REWARD = "answer_reward"
# TRL's two that compare a response with the column `solution`, and those of its rewards that read only chats.
TRL_ACCURACY = ("accuracy_reward", "reasoning_accuracy_reward")
TRL_CHAT_REWARDS = (*TRL_ACCURACY, "think_format_reward")
_OVERLONG = "get_soft_overlong_punishment"
BUILT_IN = (DEFAULT_REWARD, *TRL_CHAT_REWARDS, _OVERLONG)


def is_trl_spelling(name: str) -> bool:
    """Whether `trl grpo` would take this name."""
    return name != DEFAULT_REWARD and ":" not in name


def trl_would_train_on(row: Mapping[str, Any], names: Sequence[str]) -> bool:
    """Whether `trl grpo` runs these rewards on such rows. They then expect their own columns, and text for text."""
    if not all(map(is_trl_spelling, names)) or (any(name in TRL_ACCURACY for name in names) and "solution" not in row):
        return False
    reads_chats = any(name in TRL_CHAT_REWARDS for name in names)
    return isinstance(row.get("prompt"), list if reads_chats else list | str)


def with_boxed_solutions(problems: Any) -> Any:
    """Problems that have only answers, with the column that TRL's accuracy rewards read."""
    return problems.add_column("solution", [rf"\boxed{{{answer}}}" for answer in problems["answer"]])


def load_reward(name: str) -> Callable[..., Any]:
    """A built-in reward, or `module.function`, `module:function` or `file.py:function`.

    Modules may lie in the working directory.
    """
    if name == DEFAULT_REWARD:
        from ..rewards import answer_reward

        return answer_reward
    if name in BUILT_IN:
        found = getattr(import_module("trl.rewards"), name)
        return found(max_completion_len=1280, soft_punish_cache=256) if name == _OVERLONG else found  # as `trl grpo`
    source, function = split_name(name)
    if not source or not function or name.endswith(".py") or (is_trl_spelling(name) and "/" in name):
        close = difflib.get_close_matches(name, BUILT_IN, n=1, cutoff=0.7)
        raise InputError(
            f"reward_funcs has {name!r}{f' (did you mean {close[0]}?)' if close else ''}. Write file.py:function, "
            f"module:function, module.function or one of {', '.join(BUILT_IN)}. A model goes in "
            "--reward_model_name_or_path."
        )
    return load_named(name, "reward_funcs")
