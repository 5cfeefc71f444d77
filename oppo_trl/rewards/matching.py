"""Whether an answer equals the gold one. Numbers, letters and words are settled here, the rest by math-verify."""

import re
from decimal import Decimal
from functools import lru_cache

from ..data.boxes import find_boxes
from .worker import symbolically_equal

_CACHE_SIZE = 2**16
_LONGEST_ANSWER = 2000
_TOLERANCE = Decimal("1e-6")

_DELIMITER = re.compile(r"\\?\$|(?<!\\)\\[()\[\]]|\\displaystyle|\\!")
_SPACE = re.compile(r"(?:\s|~|(?<!\\)\\[,;: ]|\\q?quad\b)+")
_POWER = re.compile(r"(?<=[\w)])\*\*(\w+)")
_ROOT = re.compile(r"√(\d+|\w|\([^()]*\))")
_TEXT = re.compile(r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox) ?\{([^{}]*)\}")
_NUMBER = re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?: \d{3})+")
_GOLD_LETTER = re.compile(r"\(?([A-Z])\)?")
_CHOICE = re.compile(r"(?:(?:option|choice) )?\(?([A-Z])(?:(?:[.:)]+| \()(.*))?", re.IGNORECASE)
_OTHER_CHOICE = re.compile(r"\b[A-Z][.:)](?: |$)|\bor \(?[A-Z]\b|^\W*(?:and )?[A-Z]\W*$")
_WORDS = re.compile(r"[^\W\d_]+(?: [^\W\d_]+)*")
_OR = re.compile(r"\bor\b", re.IGNORECASE)
_SEVERAL = re.compile(r"\b(?:or|and)\b|[,;]|\\(?:pm|mp|cup)", re.IGNORECASE)
_SYMBOLS = str.maketrans({"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "π": r"\pi ", "°": r"^\circ "})


@lru_cache(maxsize=_CACHE_SIZE)
def is_correct(answers: tuple[str, ...], gold: str) -> bool:
    """Whether a response's final answers are the gold one. Several must all equal it, or together be its parts."""
    if not answers:
        return False
    if all(_equal(answer, gold) for answer in answers):
        return True
    gold = _tidy(gold)
    has_parts = _number(gold) is None and _SEVERAL.search(gold)
    return bool(len(answers) > 1 and has_parts and _equal(", ".join(answers), gold))


def _equal(answer: str, gold: str) -> bool:
    if answer == gold:
        return True
    if _is_digits(answer) and _is_digits(gold):
        return answer.lstrip("0") == gold.lstrip("0")
    if len(answer) > _LONGEST_ANSWER:
        return False
    answer, gold = _tidy(answer), _tidy(gold)
    if not answer or not gold:
        return False
    plain_answer, plain_gold = _without_fonts(answer), _without_fonts(gold)
    if plain_answer == plain_gold:
        return True
    if letter := _GOLD_LETTER.fullmatch(plain_gold):
        return _chosen_letter(plain_answer) == letter[1]
    number, gold_number = _number(plain_answer), _number(plain_gold)
    if gold_number is None and plain_answer.replace(", ", ",") == plain_gold.replace(", ", ","):
        return True  # Beside the list `153, 370`, the answer `153,370` is not one number.
    if number is not None and gold_number is not None:
        return abs(number - gold_number) <= _TOLERANCE * min(Decimal(1), abs(gold_number))
    if gold_number is not None and _names_several_numbers(plain_answer):
        return False
    if _is_word(gold, plain_gold):  # As algebra, "on" would equal "no".
        return plain_answer.casefold() == plain_gold.casefold()
    if _OR.search(plain_answer) and (gold_number is not None or not _SEVERAL.search(plain_gold)):
        return all(_equal(part, gold) for part in _OR.split(plain_answer))
    return symbolically_equal(_for_parser(answer, number), _for_parser(gold, gold_number))


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdigit()


def _tidy(text: str) -> str:
    """Without boxes, maths delimiters, currency signs, spacing commands and a closing full stop."""
    for _ in range(3):  # Boxes nest when a gold answer comes boxed and is boxed again.
        for box in reversed(find_boxes(text)):
            text = text[: box.start] + (box.content or "") + text[box.end :]
    text = _DELIMITER.sub("", text.translate(_SYMBOLS).replace("{,}", ","))
    text = _POWER.sub(r"^{\1}", _ROOT.sub(r"\\sqrt{\1}", text))
    text = _SPACE.sub(" ", text).strip()
    return text if text.endswith(("right.", "..")) else text.removesuffix(".").strip()


def _without_fonts(text: str) -> str:
    return " ".join(_TEXT.sub(r"\1", text).split())


def _number(text: str) -> Decimal | None:
    if _NUMBER.fullmatch(text) or _SPACED_THOUSANDS.fullmatch(text):
        return Decimal(text.replace(",", "").replace(" ", ""))
    return None


def _names_several_numbers(answer: str) -> bool:
    """math-verify would read `2 3` as their sum, and `6 = 5` as its right side."""
    for separator in " =":
        parts = [_number(part.strip()) for part in answer.split(separator)]
        if len(set(parts) - {None}) > 1 and (separator == "=" or None not in parts):
            return True
    return False


def _chosen_letter(answer: str) -> str | None:
    """The letter of "B", "(b)" or "B. its text", unless another option is named too."""
    choice = _CHOICE.fullmatch(answer)
    return choice[1].upper() if choice and not _OTHER_CHOICE.search(choice[2] or "") else None


def _is_word(gold: str, plain: str) -> bool:
    """Whether the gold answer is a word, and not a product such as `xy`."""
    if not _WORDS.fullmatch(plain):
        return False
    longest = max(map(len, plain.split()))
    return longest > 3 or plain.casefold() in ("yes", "no", "odd") or (gold != plain and longest > 1)


def _for_parser(text: str, number: Decimal | None) -> str:
    if number is not None:
        return f"{number:f}"  # LaTeX would read 1e3 as a product with Euler's number.
    # math-verify drops closing text as a unit, which would hide the second answer of `5 \text{, 6}`.
    return _TEXT.sub(lambda part: part[1] if re.search(r"(?<![\^\d])\d", part[1]) else part[0], text)
