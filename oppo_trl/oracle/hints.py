"""The hint, and the prompt that carries it."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..prompts import Prompt

# `{name}`, with the LaTeX that claims those braces if there is any: `\text{cm}`, `x^{n}`, `\frac{a}{b}`.
_FIELD = re.compile(r"(?P<latex>\\[A-Za-z]+|[\^_])?\{(?P<name>[^\W\d][\w .-]*)\}")


def _is_field(name: str, columns: Mapping[str, Any]) -> bool:
    return name == "answer" or name in columns


def names_answer(template: str) -> bool:
    return any(match["name"] == "answer" for match in _FIELD.finditer(template))


def check_template(template: str, columns: Mapping[str, Any]) -> None:
    """Refuse what looks like a misspelt column, which would otherwise reach the oracle as text."""
    for match in _FIELD.finditer(template):
        name = match["name"]
        is_maths = match["latex"] or len(name) == 1 or template[: match.start()].endswith("}")
        if name.isidentifier() and not is_maths and not _is_field(name, columns):
            raise InputError(
                f"oracle_template names {{{name}}}, but the data has no such column. It has: {', '.join(columns)}."
            )


def fill_template(template: str, answer: Any, columns: Mapping[str, Any]) -> str:
    """The hint for one problem. It is empty when the problem has nothing for any field that the template names."""
    filled = []

    def fill(match: re.Match[str]) -> str:
        if not _is_field(match["name"], columns):
            return match[0]
        value = answer if match["name"] == "answer" else columns[match["name"]]
        filled.append("" if value is None else str(value))
        return f"{match['latex']}{{{filled[-1]}}}" if match["latex"] else filled[-1]

    hint = _FIELD.sub(fill, template)
    return "" if filled and not "".join(filled).strip() else hint


def turn_ending(tokenizer: Any, **template_kwargs: Any) -> str:
    """What the chat template writes between the user's last word and the response."""
    if not (template_kwargs.get("chat_template") or tokenizer.chat_template):
        return ""
    word = "LASTWORD"
    text = tokenizer.apply_chat_template(
        [{"role": "user", "content": word}], add_generation_prompt=True, tokenize=False, **template_kwargs
    )
    return text.rpartition(word)[2]


def add_hint(prompt: Prompt, hint: str, ending: str = "") -> Prompt:
    """The prompt with `hint` on a new line at the end of its last user turn.

    A text prompt that has been through the chat template already closes with `ending`; the hint goes before that.
    """
    if not hint:
        return prompt
    line = f"\n{hint}"
    if isinstance(prompt, str):
        cut = len(prompt) - len(ending) if ending.strip() and prompt.endswith(ending) else len(prompt)
        return prompt[:cut] + line + prompt[cut:]
    turns = [i for i, message in enumerate(prompt) if message["role"] == "user"]
    if not turns:
        raise InputError("A chat prompt has no user turn to carry the hint. Put the problem in a 'user' message.")
    last = turns[-1]
    content = prompt[last]["content"]
    content = content + line if isinstance(content, str) else [*content, {"type": "text", "text": line}]
    return [*prompt[:last], {**prompt[last], "content": content}, *prompt[last + 1 :]]
