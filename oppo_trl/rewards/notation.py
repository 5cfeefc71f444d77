"""One spelling for the many ways to type an answer: Unicode, LaTeX's fonts and spaces, currency signs."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

from ..data.boxes import find_boxes

_GREEK = dict(
    zip(
        "αβγδεθλμρστφωπΔΩ",
        ("alpha beta gamma delta epsilon theta lambda mu rho sigma tau phi omega pi Delta Omega").split(),  # noqa: SIM905
        strict=True,
    )
)
_COMMANDS = _GREEK | {
    **{"×": "times", "·": "cdot", "⋅": "cdot", "∙": "cdot", "÷": "div", "±": "pm", "∓": "mp", "∞": "infty"},
    **{"≤": "le", "⩽": "le", "≦": "le", "≥": "ge", "⩾": "ge", "≧": "ge", "≠": "ne", "≈": "approx", "∈": "in"},
    **{"∪": "cup", "∩": "cap", "∅": "emptyset", "ℝ": "mathbb{R}", "ℤ": "mathbb{Z}", "∠": "angle"},
    **{"⌊": "lfloor", "⌋": "rfloor", "⌈": "lceil", "⌉": "rceil"},
}
_SYMBOLS = str.maketrans(
    {symbol: f"\\{name} " for symbol, name in _COMMANDS.items()}
    | {"−": "-", "–": "-", "‑": "-", "⁄": "/", "∕": "/", "∶": ":", "、": ",", "。": ".", "’": "'", "٫": ".", "٬": ","}
    | {"°": r"^\circ ", "º": r"^\circ ", "℃": r"^\circ C", "℉": r"^\circ F", "٪": "%", "\u200b": ""}
)
_SUPERSCRIPT = re.compile("[⁰¹²³⁴-⁹⁺⁻ⁿⁱˣ]+")
_SUBSCRIPT = re.compile("[₀-₉ₙ]+")
_VULGAR = re.compile("[¼-¾⅐-⅞]")
_ROOT = re.compile(r"([√∛∜])\s*(?:(\d+(?:\.\d+)?|\\[a-z]+|\w)|\(([^()]*)\)|\{([^{}]*)\})")
_DELIMITER = re.compile(
    r"^(?:R|US|[ACS]|AU|CA|HK|NZ|NT)\\\$|\\?\$|(?<!\\)\\[()\[\]]|\\(?:display|text)style|\\!|\\(?:left|right)(?:\.|(?![a-z]))"
    r"|\\[bB]igg?[lr]?(?![a-z])|\\(?:[lL]arge|LARGE|[hH]uge|small)(?![a-z])"
    r"|\\(?:pounds|euro|yen|text(?:euro|sterling|dollar|yen))\b|\\(?:color|textcolor)\{\w+\}|\\(?:bf|rm|it)\b"
    r"|\\hspace\{[^{}]*\}|^\*\*|\*\*$"
)
_EMPHASIS = re.compile(r"\\(?:boldsymbol|bm|pmb|mathbf|mathsf|mathtt|underline|mathbb(?=\{\d))(?![a-z]) ?")
_ANNOUNCEMENT = re.compile(
    r"(?:\\text\{ ?)?(?:the )?(?:final )?(?:answer|答案)(?: is:?| ?:|是|为) ?(?:\} ?)?|\\therefore ?|= ?", re.IGNORECASE
)
_FONT = re.compile(r"\\(?:text(?:bf|it|rm|normal|sf|tt|up)|math(?:rm|it)|mbox|emph|text) ?\{")
_TEXT = re.compile(r"\\text\{((?:[^{}]|\{[^{}]*\})*+)\}")
_FONT_OR_BRACE = re.compile(r"\\text\{|\\.|[{}]")
_SPACE = re.compile(r"(?:\s|~|(?<!\\)\\[,;: ]|\\q?quad\b)+")
_POWER = re.compile(r"(?<=[\w)])\*\*(\w+)")
_SYNONYMS = {"dfrac": "frac", "tfrac": "frac", "cfrac": "frac", "dbinom": "binom", "tbinom": "binom"}
_SYNONYMS |= {"leq": "le", "leqslant": "le", "geq": "ge", "geqslant": "ge", "neq": "ne", "varnothing": "emptyset"}
_SYNONYM = re.compile(rf"\\({'|'.join(_SYNONYMS)})(?![a-z])")
_NUMBER = re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_FRACTION = re.compile(r"(-?)\\frac ?(?:\{(\d{1,15})\}|(\d)) ?(?:\{([1-9]\d{0,14})\}|([1-9]))", re.ASCII)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:[ ']\d{3})+(?:\.\d+)?|[1-9]\d?(?:,\d\d)+,\d{3}")  # French, Swiss; Indian
_REPEATING = re.compile(
    r"(?<![\d.])(\d{0,30})\.(\d{0,30}?)(?:\\(?:overline|bar) ?(?:\{(\d{1,60})\}|(\d))|\((\d{1,60})\)"
    r"|((?:\\dot ?\{?\d\}?)(?:\d{0,60}\\dot ?\{?\d\}?){0,9})|((?:\d[\u0305\u0307]){1,60})"
    r"|(\d{1,6}?)\8{1,30}\s*(?:\.\.\.|\\[lc]?dots))"
)
# Ticks and the like, which approve of an answer and are no part of it. A cross is not among them.
APPLAUSE = re.compile(r"[✓✔✅☑🗸🎉🎯✨👍😊🙂∎\ufe0e\ufe0f]|\$?\\(?:checkmark|blacksquare|qed)\b\$?")
_BRACKET = re.compile(r"\\[a-zA-Z]+|[(\[{]|[)\]}]|[,;=<>]")


@lru_cache(maxsize=4096)
def tidy(text: str) -> str:
    r"""Plain LaTeX with no boxes, delimiters, currency signs or closing full stop. Every font becomes `\text`."""
    for _ in range(3):  # Boxes nest when a gold answer comes boxed and is boxed again.
        for box in reversed(find_boxes(text)):
            text = text[: box.start] + (box.content or "") + text[box.end :]
    text = APPLAUSE.sub("", text).strip() or text
    if not text.isascii():
        text = _from_unicode(text)
    text = _DELIMITER.sub(
        "", text.replace("{,}", ",").replace(r"\%", "%").replace("<=", r"\le ").replace(">=", r"\ge ")
    )
    if "\\" in text:
        text = _without_emphasis(_FONT.sub(r"\\text{", text))
        text = _SYNONYM.sub(lambda name: "\\" + _SYNONYMS[name[1]], text)
        text = re.sub(r"\\text\{\s*(?:\.\s*)?\}|\{\}(?=\^)", " ", text)
        text = re.sub(r"\\text\{ ?([ei]) ?\}", r" \1", text)  # Upright constants.
        text = re.sub(r"(?<=\d)\^ ?\{?\\text\{(st|nd|rd|th)\}\}?", r"\\text{\1}", text)
    text = _SPACE.sub(" ", _POWER.sub(r"^{\1}", text)).strip()
    text = text if text.endswith("..") else text.removesuffix(".").strip()
    if (opening := _ANNOUNCEMENT.match(text)) and opening.end() < len(text):
        text = (r"\text{" if opening[0].count("{") > opening[0].count("}") else "") + text[opening.end() :]
    while text.startswith("{") and _group_end(text, 0) == len(text) - 1 and "," not in text:
        text = text[1:-1].strip()
    return text


def _from_unicode(text: str) -> str:
    text = re.sub(r"^百分之 ?([\d.]+)$", r"\1%", text)
    text = _SUPERSCRIPT.sub(lambda run: f"^{{{unicodedata.normalize('NFKC', run[0])}}}", text)
    text = _SUBSCRIPT.sub(lambda run: f"_{{{unicodedata.normalize('NFKC', run[0])}}}", text)
    text = _VULGAR.sub(
        lambda sign: r"\frac{{{}}}{{{}}}".format(*unicodedata.normalize("NFKC", sign[0]).split("⁄")), text
    )
    # Greek words stay words: only a letter that stands among others of another kind is a symbol.
    text = "".join(
        piece if i % 2 else unicodedata.normalize("NFKC", piece.translate(_SYMBOLS)).translate(_SYMBOLS)
        for i, piece in enumerate(re.split("([Ά-ώ]{3,})", text))
    )
    text = _ROOT.sub(lambda m: rf"\sqrt{ {'√': '', '∛': '[3]', '∜': '[4]'}[m[1]] }{{{m[2] or m[3] or m[4]}}}", text)
    return "".join(
        str(unicodedata.decimal(c)) if c.isdecimal() else c for c in text if unicodedata.category(c) != "Sc" or c == "$"
    )


def _without_emphasis(text: str) -> str:
    while mark := _EMPHASIS.search(text):
        end = _group_end(text, mark.end()) if text.startswith("{", mark.end()) else None
        rest = text[mark.end() :] if end is None else text[mark.end() + 1 : end] + text[end + 1 :]
        text = text[: mark.start()] + (" " if rest[:1].isalpha() else "") + rest
    return text


def _group_end(text: str, start: int) -> int | None:
    depth = 0
    for i in range(start, len(text)):
        depth += (text[i] == "{") - (text[i] == "}")
        if depth == 0:
            return i
    return None


def without_fonts(text: str) -> str:
    if "\\text" not in text:
        return text
    is_font: list[bool] = []  # for each brace that is open

    def kept(mark: re.Match[str]) -> str:
        if mark[0] in ("{", r"\text{"):
            is_font.append(mark[0] != "{")
            return "" if is_font[-1] else "{"
        return "" if mark[0] == "}" and is_font and is_font.pop() else mark[0]

    text = " ".join(_FONT_OR_BRACE.sub(kept, text).split())
    return text if text.endswith("..") else text.removesuffix(".").strip()


def number(text: str) -> Decimal | None:
    if _NUMBER.fullmatch(text) or _GROUPED.fullmatch(text):
        return Decimal(text.replace(",", "").replace(" ", "").replace("'", ""))
    return None


def rough_value(text: str) -> float | None:
    r"""The size of a plain number or a `\frac` of whole numbers."""
    if match := _FRACTION.fullmatch(text):
        return int(match[1] + (match[2] or match[3])) / int(match[4] or match[5])
    value = number(text)
    return None if value is None else float(value)


def split_outside_brackets(text: str, separators: tuple[str, ...]) -> list[str]:
    """The pieces between signs or commands that no bracket encloses."""
    pieces, start, depth = [], 0, 0
    for mark in _BRACKET.finditer(text):
        depth += (mark[0] in ("(", "[", "{", r"\begin")) - (mark[0] in (")", "]", "}", r"\end"))
        if depth <= 0 and mark[0] in separators:
            pieces.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*pieces, text[start:].strip()]


def for_parser(text: str) -> str:
    """A tidy answer, spelled so that math-verify reads it as people do."""
    if (value := number(without_fonts(text))) is not None:
        return f"{value:f}"  # LaTeX would read 1e3 as a product with Euler's number.
    text = _TEXT.sub(lambda part: part[1] if re.search(r"\d|^ ?\w ?$", part[1]) else part[0], text)
    text = _REPEATING.sub(_repeating_as_fraction, with_decimal_point(text))
    text = re.sub(r"^(-?\d+) (\d+)/(\d+)$", r"\1\\frac{\2}{\3}", text)
    # It takes any two numbers side by side for a mixed fraction, and adds them.
    text = re.sub(r"((?<![\w^}.])\d+|\)) ?(?=\((?:-?[\d.]+|\\frac\{\d+\}\{\d+\})\))", r"\1\\cdot ", text)
    return (
        re.sub(r"\^ ?(?:\\circ|\{ ?\\circ ?\})", "", text).replace("%", r"\%")
        if "," in text
        else text.replace("%", r"\%")
    )


def with_decimal_point(text: str) -> str:
    """A comma before repeating digits can only be a decimal one."""
    return re.sub(r"^(-?\d+),(?=\d*\\(?:overline|bar|dot)\b)", r"\1.", text)


def _repeating_as_fraction(match: re.Match[str]) -> str:
    whole, fixed = match[1] or "0", match[2]
    cycle = re.sub(r"\D", "", next(filter(None, match.groups()[2:])))
    return rf"\frac{{{int(whole + fixed + cycle) - int(whole + fixed)}}}{{{'9' * len(cycle)}{'0' * len(fixed)}}}"
