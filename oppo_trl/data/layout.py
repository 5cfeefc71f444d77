"""How the rows of one source turn into problems."""

from dataclasses import dataclass

from ..errors import InputError
from ..prompts import Message
from .chats import CHOICE_INSTRUCTION, INSTRUCTION, add_instruction, asks_for_format, last_user_turn, read_chat
from .choices import choice_columns, first_option_number, pose_choices
from .columns import ANSWER_COLUMNS, PROMPT_COLUMNS, Row, answer_text, cell, find_column, fold, structured

# Kept in lower case however the header spells them, so that `{solution}` in a template finds `Solution`.
_USUAL_NAMES = frozenset(("prompt", "answer", "problem", "question", "solution", "messages"))


@dataclass(frozen=True)
class Layout:
    prompt: str
    answer: str
    choices: list[str]
    first_number: int | None  # Of the first option, where answers count the options.

    @classmethod
    def detect(cls, rows: list[Row], prompt_column: str | None, answer_column: str | None) -> "Layout":
        """The layout of a source, from its first rows. A column that the user names wins over the guess."""
        sample: Row = {}
        for row in rows:
            seen = {fold(key) for key in sample}
            sample |= {key: value for key, value in row.items() if fold(key) not in seen}
            sample |= {key: value for key, value in row.items() if key in sample and sample[key] in (None, "")}
        prompt = _require(sample, "prompt", prompt_column, PROMPT_COLUMNS)
        answer = _require(sample, "answer", answer_column, ANSWER_COLUMNS)
        # A finished prompt already shows its options, in an order that its answer refers to.
        chat = read_chat(cell(sample, prompt)) if fold(prompt) in ("prompt", "messages") else None
        finished = chat is not None and (isinstance(structured(cell(sample, prompt)), list) or asks_for_format(chat))
        choices = [] if finished else choice_columns(sample)
        return cls(prompt, answer, choices, first_option_number(rows, choices, answer))

    def read(self, row: Row, instruction: str | None, seed: int) -> tuple[list[Message] | None, str | None]:
        """The prompt and the answer of a row, with None for what it lacks."""
        chat, value = read_chat(cell(row, self.prompt)), cell(row, self.answer)
        answer = answer_text(value)
        if chat is None or answer is None:
            return chat, answer
        while fold(self.prompt) != "prompt" and chat[-1]["role"] != "user":
            chat.pop()  # A whole conversation ends with the reply that the model is to write.
        default = INSTRUCTION
        if self.choices:
            turn = last_user_turn(chat)
            if posed := pose_choices(row, self.choices, turn["content"], answer, self.first_number, seed):
                (turn["content"], answer), default = posed, CHOICE_INSTRUCTION
        if instruction is None:
            instruction = "" if asks_for_format(chat) else default
        add_instruction(chat, instruction)
        return chat, answer

    def other_columns(self, row: Row) -> Row:
        """What a row keeps beside `prompt` and `answer`, for oracle templates and reward functions."""
        kept = {_usual_name(key, row): value for key, value in row.items()}
        for name, source in (("prompt", self.prompt), ("answer", self.answer)):
            if name in kept and fold(source) != name:
                kept[f"original_{name}"] = kept[name]
        if fold(self.prompt) == "messages":
            del kept["messages"]  # TRL would take it for the prompt.
        worked = kept.pop("answer", None)
        if fold(self.answer) == "answer" and isinstance(worked, str) and answer_text(worked) != worked.strip():
            kept.setdefault("solution", worked)  # GSM8K
        kept.pop("prompt", None)
        return kept


def _usual_name(key: str, row: Row) -> str:
    name = fold(key)
    return name if name in _USUAL_NAMES and name not in row else key


def _require(sample: Row, role: str, chosen: str | None, guesses: tuple[str, ...]) -> str:
    if column := find_column(sample, [chosen] if chosen else guesses):
        return column
    wanted = f"column {chosen!r}" if chosen else f"{role} column ({', '.join(guesses[:4])}, ...)"
    found = ", ".join(repr(key[:40]) for key in sample)
    raise InputError(f"There is no {wanted} among {found}. Name the right one with {role}_column (--{role}_column).")
