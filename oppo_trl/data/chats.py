"""From a prompt's cell to a chat that says how to give the answer."""

import re
from typing import Any

from ..errors import InputError
from ..prompts import Message, message_text
from .columns import structured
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


def read_chat(value: Any) -> list[Message] | None:
    """The cell as a chat, or None when it is empty."""
    parsed = structured(value)
    if isinstance(parsed, list) and parsed and all(isinstance(turn, dict) and "role" in turn for turn in parsed):
        chat = [_message(turn) for turn in parsed]
        return chat if any(turn["role"] == "user" and turn["content"].strip() for turn in chat) else None
    if value is None or value != value or value == []:
        return None
    if isinstance(value, list | dict):
        raise InputError(
            f"The prompt {excerpt(value)} is neither text nor a list of messages with `role` and `content`. "
            "Name the part that holds it with a dotted prompt_column such as 'question.text'."
        )
    return [{"role": "user", "content": str(value)}] if str(value).strip() else None


def _message(turn: Message) -> Message:
    content = turn.get("content")
    if isinstance(content, list):
        if not all(isinstance(part, dict) and part.get("type", "text") == "text" for part in content):
            raise InputError("The prompt has a part that is not text. Build such a dataset yourself for the trainer.")
        content = message_text(turn)
    rest = {key: value for key, value in turn.items() if value is not None and key not in ("role", "content")}
    return {"role": str(turn["role"]).lower(), "content": "" if content is None else str(content), **rest}


def last_user_turn(chat: list[Message]) -> Message:
    return next(turn for turn in reversed(chat) if turn["role"] == "user")


def asks_for_format(chat: list[Message]) -> bool:
    """Whether the prompt already says how to give the final answer."""
    text = "\n".join(turn["content"] for turn in chat if turn["role"] != "assistant").lower()
    return any(clue in text for clue in _CLUES) and bool(_ASKS_FOR_FORMAT.search(text))


def add_instruction(chat: list[Message], instruction: str) -> None:
    """End the last user turn with `instruction`, unless it is empty or already there."""
    turn = last_user_turn(chat)
    if instruction not in turn["content"]:
        turn["content"] = f"{turn['content'].strip()}\n\n{instruction}"
