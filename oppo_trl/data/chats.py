"""From a prompt's cell to a chat that says how to give the answer."""

import re
from typing import Any

from ..errors import InputError
from ..prompts import Message, message_text
from .cells import is_empty, structured
from .notices import excerpt

INSTRUCTION = r"Reason step by step, and put your final answer in \boxed{}."
CHOICE_INSTRUCTION = r"Reason step by step, and put the letter of your answer in \boxed{}."

# A box alone is not an instruction: problems use boxes for blanks and for operators.
_ASKS_FOR_FORMAT = re.compile(
    r"""
      \b(?:answers?|results?|letter|choice|option|put|place|write|wrap|enclose)\b [^.\n]{0,80}?
        \b(?:in|within|inside|into|using|with|as|after|format|form)\b [^.\n]{0,30}? (?:boxed|\#\#\#\#)
    | \b(?:use|using)\W{1,5}boxed | \bbox\ (?:your|the)\ (?:final\ )?answer | \banswer\ in(?:side)?\ a\ box\b
    | (?:answer|答案) [^.\n]{0,40}? \\boxed\{(?:\.\.\.)?\}
    | \b(?:line|form|format|end|finish|after)\b [^.\n]{0,80}? \banswer:
    | <answer>
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CLUES = ("box", "answer:", "<answer>", "####")
_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant", "bot": "assistant"}


def is_chat(value: Any) -> bool:
    """Whether a value is a list of turns, with `role` as in TRL or `from` as in ShareGPT."""
    return bool(isinstance(value, list) and value) and all(
        isinstance(turn, dict) and ("role" in turn or "from" in turn) for turn in value
    )


def read_chat(value: Any, *, keep_media: bool = False) -> list[Message] | None:
    """The cell as a chat, or None when it is empty. With `keep_media`, a turn with an image stays a list of parts."""
    parsed = structured(value)
    if not isinstance(parsed, str) and is_chat(parsed):
        chat = [_message(turn, keep_media) for turn in parsed]
        return chat if any(turn["role"] == "user" and not is_empty(turn["content"]) for turn in chat) else None
    if is_empty(value):
        return None
    if isinstance(value, list | dict):
        raise InputError(
            f"The prompt {excerpt(value)} is neither text nor a list of messages with `role` and `content`. "
            "Name the part that holds it with a dotted prompt_column such as 'question.text'."
        )
    return [{"role": "user", "content": str(value)}]


def reply_of(value: Any) -> Any:
    """What the assistant says at the end of a conversation, or the ground truth that stands in its place."""
    chat = structured(value)
    if not is_chat(chat) or _role(chat[-1]) != "assistant":
        return None
    return next((chat[-1][key] for key in ("ground_truth", "content", "value") if chat[-1].get(key) is not None), None)


def _role(turn: Message) -> str:
    role = str(turn.get("role") or turn.get("from")).lower()
    return _SHAREGPT_ROLES.get(role, role)


def _message(turn: Message, keep_media: bool) -> Message:
    if "role" not in turn:
        turn = {"role": turn["from"], "content": turn.get("value", turn.get("content"))}
    content = turn.get("content")
    if not isinstance(content, list):
        content = "" if content is None else str(content)
    elif all(isinstance(part, dict) and part.get("type", "text") == "text" for part in content):
        content = message_text(turn)
    elif keep_media and all(isinstance(part, dict) for part in content):
        content = [{key: value for key, value in part.items() if value is not None} for part in content]
    else:
        raise InputError(
            "The prompt has a part that is not text. With a reward of your own it can stay: pass require_answer=False."
        )
    rest = {key: value for key, value in turn.items() if value is not None and key not in ("role", "content")}
    return {"role": _role(turn), "content": content, **rest}


def last_user_turn(chat: list[Message]) -> Message:
    return next(turn for turn in reversed(chat) if turn["role"] == "user")


def asks_for_format(chat: list[Message]) -> bool:
    """Whether the prompt already says how to give the final answer."""
    text = "\n".join(message_text(turn) for turn in chat if turn["role"] != "assistant").lower()
    return any(clue in text for clue in _CLUES) and bool(_ASKS_FOR_FORMAT.search(text))


def add_instruction(chat: list[Message], instruction: str) -> None:
    """End the last user turn with `instruction`, unless it is empty or already there."""
    turn = last_user_turn(chat)
    if instruction in message_text(turn):
        return
    if isinstance(turn["content"], list):
        turn["content"].append({"type": "text", "text": f"\n\n{instruction}"})
    else:
        turn["content"] = f"{turn['content'].strip()}\n\n{instruction}"
