"""Finding the final answer in a response."""

import re
from itertools import islice

from ..data.boxes import Box, find_boxes
from .notation import APPLAUSE
from .units import is_unit

_LONGEST_LINE = 500
_LONGEST_JSON = 20_000
_CLOSING_LINES = 3  # An answer line may be followed by a sign-off, but not by more working.
_BLANK_LINES = ("", "$$", r"\[", r"\]")

_PLAIN_ENDING = re.compile(r"(?:Answer:|A:|####|The answer is) ?(\$?)(-?[0-9]+)\1\.?")
_MARKER = re.compile(
    r"\banswer[*_ ]*(?:[:：]|\b(?:is|would be)\b[*_ ]*:?)|^[#*_ ]*(?:final )?answer[*_ ]*$|^####(?!#)|答案[是为為:： ]+"
    r"|\b(?:respuesta|resposta|risposta|réponse|antwort|antwoord|ответ|jawaban|odpowiedź|cevap|jibu|đáp án)"
    r"(?: finale?)?[*_ ]*(?:[:—]|\b(?:es|é|è|est|ist|lautet|is|adalah|là|ni)\b:?)"
    r"|(?:答え?|정답|답|الإجابة|الجواب|คำตอบ)[*_ ]*(?:[:：]|は|은|هي|هو|คือ)"
    r"|(?:उत्तर|উত্তর)(?: ?:| है| হল| হলো| (?=\d))",
    re.IGNORECASE,
)
_TAGGED = re.compile(r"<(?:answer|SOLUTION)>((?:[^<]++|<(?!/?(?:answer|SOLUTION)>))*+)</(?:answer|SOLUTION)>")
_BOX_TOKENS = re.compile(r"<\|begin_of_box\|>([^<]*(?:<(?!\|)[^<]*)*)<\|end_of_box\|>")  # GLM
_STOP_TOKENS = re.compile(
    r"(?:<[|｜][^<>]{1,40}>|</s>|<(?:(?:\w+:)?eos|pad|end_of_turn|turn\|)>"
    r"|\[(?:END FINAL RESPONSE|EOS|PAD|SEP|\|\w+\|)\])\Z"
)
_JSON_ANSWER = re.compile(
    r"""["'](?:final[_ ]?)?answer["']\s*:\s*(?:"((?:[^"\\]|\\.)*+)"|'([^']*+)'|([-+.\w]++))\s*(?=[,}])""", re.I
)
_MATH_DELIMITER = re.compile(r"\$|\\[()\[\]]|\\(?:text|quad|qquad)\b|\\[,; ]|[{}*]")
# What stands between boxes that are offered together: "or", "and", a comma, a bullet or nothing, perhaps "x =".
_LISTING = re.compile(
    r"[\s,;/•-]*(?:\b(?:or|and)\b[\s,]*"
    r"(?:(?:maybe|perhaps|possibly|else|alternatively|it (?:could|might|may) be)[\s,]*)?)?"
    r"(?:\w+ ?= ?|\n?\d\d?[.)] )?",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r"(?<!\b[A-Z])\.[*_]*\s+(?=[A-Z])|,?\s+(?:because|since|which)\b")
_SECOND_THOUGHT = re.compile(r"\W*(?:or|but|wait|no|maybe|perhaps|alternatively|actually)\b", re.IGNORECASE)
_WORD = re.compile(r"(?<![\\\w{])[A-Za-z]{3,}")
_QUANTITY = re.compile(r"\$[^$]+\$(?!\d)|\\\(.+?\\\)|-?\$?\d(?:[\d,./]*\d)?%?")
_QUALIFIER = re.compile(
    r"\b(?:or|not|no|never|than|least|most|between|over|under|above|below|except|minus|negative|plus|times|root|sqrt|"
    r"squared|cubed|factorial|half|twice|pi|log|sin|cos|tan|hundred|thousand|[mb]illion)\b|n't",
    re.IGNORECASE,
)


def final_answers(text: str) -> tuple[str, ...]:
    """The response's final answer. Several when it ends on a list of boxes, and none when it gives no answer."""
    text = text.rstrip()
    if text.endswith((">", "]")):
        text = _without_tokens(text)
    elif "<|begin_of_box|>" in text:
        text = _BOX_TOKENS.sub(r"\\boxed{\1}", text)
    line_start = text.rfind("\n") + 1
    plain = _PLAIN_ENDING.fullmatch(text, line_start)
    # Under a box, "#### 2" is more likely the start of a heading than a new answer.
    if plain and (text[line_start] != "#" or "\\boxed" not in text):
        return (plain[2],)
    boxes = find_boxes(text)
    if not boxes:
        answer = _stated_answer(text)
        return (answer,) if answer else ()
    if boxes[-1].end <= line_start and text[line_start:].lstrip("* ").lower().startswith(("answer:", "final answer:")):
        answer = _stated_answer(text[line_start:])
        if answer and not _WORD.search(text[line_start:].partition(":")[2]):
            return (answer,)
    return _last_boxes(text, boxes)


def _without_tokens(text: str) -> str:
    """Special tokens that the decoder left in: a box becomes LaTeX's, and those that end or pad the response go."""
    text = _BOX_TOKENS.sub(r"\\boxed{\1}", text)
    end = len(text)
    while token := _STOP_TOKENS.search(text, max(0, end - 50), end):
        end = token.start()
        while end and text[end - 1].isspace():
            end -= 1
    return text[:end]


def _last_boxes(text: str, boxes: list[Box]) -> tuple[str, ...]:
    # An empty box is the instruction, quoted. An unclosed one is an answer cut short, which voids the earlier ones.
    boxes = [box for box in boxes if box.content != ""]
    if not boxes or boxes[-1].content is None:
        return ()
    first = len(boxes) - 1
    while first > 0 and _lists(text[boxes[first - 1].end : boxes[first].start]):
        first -= 1
    return tuple(dict.fromkeys(box.content for box in boxes[first:] if box.content))


def _lists(between: str) -> bool:
    return len(between) < 60 and bool(_LISTING.fullmatch(_MATH_DELIMITER.sub("", between)))


def _stated_answer(text: str) -> str | None:
    """The answer in `<answer>` tags, or after the last marker in the closing lines."""
    if text.endswith(("}", "```")) and (fields := _JSON_ANSWER.findall(text[-_LONGEST_JSON:])):
        return _value("".join(fields[-1]).replace("\\\\", "\\")[:_LONGEST_LINE])
    if tagged := _TAGGED.findall(text):
        inner = tagged[-1].strip()[-_LONGEST_LINE:]
        return _answer_line(inner) or _value(inner)
    return _answer_line(text)


def _answer_line(text: str) -> str | None:
    filled = (line for line in map(str.strip, reversed(text.rsplit("\n", 20))) if line not in _BLANK_LINES)
    lines = [APPLAUSE.sub("", _near_an_end(line)).strip() for line in islice(filled, _CLOSING_LINES)][::-1]
    for i in reversed(range(len(lines))):
        if markers := list(_MARKER.finditer(lines[i])):
            rest = [line for line in (lines[i][markers[-1].end() :].strip("*_ "), *lines[i + 1 :]) if line]
            return _value(rest[0]) if rest and not any(map(_SECOND_THOUGHT.match, rest[1:])) else None
    return _value(lines[-1][2:]) if lines and lines[-1].startswith("A:") else None


def _near_an_end(line: str) -> str:
    """The part of a long line that may state the answer: its start if it begins with a marker, or else its end."""
    if len(line) <= _LONGEST_LINE:
        return line
    start, end = line[:_LONGEST_LINE], line[-_LONGEST_LINE:]
    return start if _MARKER.match(start.lstrip("*")) and not _MARKER.search(end) else end


def _value(statement: str) -> str | None:
    """The answer itself, from a statement such as "**18 dollars**. I hope that helps"."""
    statement, *after = _SENTENCE_END.split(statement, maxsplit=1)
    if after and _SECOND_THOUGHT.match(after[0]):
        return None
    statement = (
        statement.replace("**", "", 2 if statement.startswith("**") else 0).strip("*_` .。।").removesuffix("है").strip()
    )
    if _WORD.search(statement) and not re.match(r"\(?[A-Z][.):]", statement):
        quantities, words = _QUANTITY.findall(statement), _QUANTITY.sub(" ", statement)
        if len(quantities) == 1 and not _QUALIFIER.search(words) and re.fullmatch(r"[^\\^=<>+()]*", words):
            # The next word stays: it may be a unit, and a wrong unit is a wrong answer.
            unit = re.match(r" ([A-Za-z]+)", statement.partition(quantities[0])[2])
            return quantities[0] + (rf" \text{{{unit[1]}}}" if unit and is_unit(unit[1]) else "")
    return statement or None
