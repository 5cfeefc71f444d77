"""The part of a response that is addressed to the user, and not thought."""

from typing import Any

from ..prompts import Prompt, encode_prompt, message_text

_OPEN, _CLOSE = "<think>", "</think>"
_PARSED_FIELDS = ("reasoning_content", "thinking")


def opens_thinking(tokenizer: Any, **template_kwargs: Any) -> bool:
    """Whether the chat template ends each prompt inside `<think>`, as DeepSeek-R1's and QwQ's do."""
    ids = encode_prompt(tokenizer, [{"role": "user", "content": "?"}], **template_kwargs)
    # Decoded as completions are: if that drops the tags, no completion could ever be seen to close one.
    return ends_in_thinking(tokenizer.decode(ids, skip_special_tokens=True))


def ends_in_thinking(prompt: Prompt) -> bool:
    """Whether the prompt leaves the model inside `<think>`. A mention of the tag in an instruction does not."""
    if isinstance(prompt, str):
        return prompt.rstrip().endswith(_OPEN)
    if not prompt or prompt[-1].get("role") != "assistant":
        return False
    text = message_text(prompt[-1])
    return text.rfind(_OPEN) > text.rfind(_CLOSE)


def visible_text(completion: Prompt, opened: bool) -> str:
    """What the last assistant turn says after its thinking. `opened`: it began inside `<think>`."""
    if not isinstance(completion, str):
        # Tool output is not the model's answer, and a turn that calls a tool is not its last word.
        turn = completion[-1] if completion else {}
        if turn.get("role", "assistant") != "assistant" or turn.get("tool_calls"):
            return ""
        opened = opened and not any(field in turn for field in _PARSED_FIELDS)
        completion = message_text(turn)
    _, closed, text = completion.rpartition(_CLOSE)
    return "" if opened and not closed else text.partition(_OPEN)[0]
