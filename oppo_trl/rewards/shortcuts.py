"""Answers that have the right value and yet show no work: the question copied, or arithmetic left undone."""

import re
from collections import Counter
from functools import lru_cache

from .letters import split_options
from .notation import for_parser, number, split_outside_brackets, tidy, with_decimal_point, without_fonts

_LARGE = 10**9  # Beyond it, nobody is expected to multiply out.
_MILLIONS = re.compile(r"\d{7}")  # From a million, a number may be left as a power.
_MOST_FORMULAS = 8
_RELATIONS = ("<", ">", r"\le", r"\ge", r"\lt", r"\gt", r"\ne")
_RELATION = re.compile(r" ?(?:[<>]|\\(?:[lg][et]|ne|in)(?![a-z])|\\text\{ ?(?:or|and) ?\}|\b(?:or|and)\b) ?")
_VARIABLE = re.compile(r"\\?[a-zA-Z]+(?:_\{?\w+\}?)?|[a-z]\([a-z]\)")

_SPAN = re.compile(r"\$\$?([^$]+)\$|\\\((.+?)\\\)|\\\[(.+?)\\\]|\\begin\{(?:align|equation)\*?\}(.+?)\\end\{[ae]", re.S)
_PROSE = re.compile(
    r"\\?\$|(?<!\\)\\[()\[\]]|(?<!\S)(?!(?:sin|cos|tan|log|ln|pi)\b)[A-Za-z'’]{2,}(?![^\s.,:;?!])|[.,:;](?=\s|$)|[?\n]"
    r"|[\u0400-\u1fff\u2e80-\ufe6f，：？]+"
)
_TOKEN = re.compile(r"\\[a-zA-Z]+|\d+(?:\.\d+)?|[^\s{}()&\\]")
_SHORT_ARGUMENTS = re.compile(r"\\(frac|binom) ?(?:(\d)|(\{[^{}]*\})) ?(?:(\d)|(?=\{))|\\sqrt ?(\d)")
_SIMPLE_FRACTION = re.compile(r"\\frac ?\{((?:[^{}]|\{[^{}]*\})*+)\} ?\{")

_N = r"(?:\d[\d,]*+(?:\.\d*+)?+|\.\d++)"
_RAISED = rf"(?:{_N}|\(-?(?:{_N}|{_N}/{_N}|\\frac\{{{_N}\}}\{{{_N}\}})\))\^(?:-?\d++|\{{[-\d^{{}}]*\d\}}+?|\(-?\d+\))"
_PRODUCT = rf"(?:{_N}(?:\\cdot|\\times|\*))*+{_RAISED}(?:(?:\\cdot|\\times|\*)(?:{_RAISED}|{_N}))*"
_TERM = rf"(?:{_PRODUCT}|{_N})"
# How a rational number is written: digits, a fraction, a ratio, a repeating decimal, or powers and their product.
_RATIONAL = re.compile(
    rf"(?:[-+]|\\pm)?(?:{_N}[eE][-+]?\d+|{_TERM}(?:[/:]-?{_TERM})?|\d*\\frac\{{-?{_TERM}\}}\{{-?{_TERM}\}}"
    rf"|\d+\(-?\d+\)|\d*\.\d*(?:\\overline|\\bar|\\dot|\\[lc]?dots|[\d{{}}().\u0305\u0307])+)%?|[-+]?\\infty"
)
_PLAIN_RATIONAL = re.compile(rf"-?(?:{_N}(?:/{_N}|[eE][-+]?\d+)?|\d*\\frac\{{-?\d+\}}\{{\d+\}})%?|[-+]?\\infty")
_BETWEEN_ITEMS = re.compile(r"\\text\{(?:and|or)\}|\\(?:begin|end)\{\w+\}|\\cup|\\\\|\\[{}]|[,;&\[\]]|and|or")
# An operation that the gold answer lacks is one that the response has left to the reader. Those of the second group
# also write formulas, so they count only in an answer with no variable.
_OPERATORS = (r"\\(?:sum|prod)", r"\\i?int|\\lim", r"\\frac\{(?:d|\\partial)|\\det")
_FUNCTIONS = (
    *(r"gcd|lcm", r"binom|choose|!|[CP][_(]", r"floor|ceil", r"mod", r"max|min", r"log|ln", r"\||vert", r"dots"),
    r"sin|cos|tan|cot|sec|csc",
)
_IDLE = re.compile(
    r"(?:^|(?<=[-+(={,]))(?:\d+(?:[-+*]|\\cdot|\\times|\\div)\d+(?=$|[-+)},])|0[-+]|1(?:\\cdot|\\times|\*|\())"
    r"|(?:[-+]0|(?:\\cdot|\\times|[*/^])1|[\^}]\{1\})(?=$|[-+)},])"
)


def is_unevaluated(answer: str, gold: str) -> bool:
    """Whether a tidy value leaves arithmetic undone that the gold value has done."""
    answer = with_decimal_point(answer)
    if "vmatrix" in answer and "vmatrix" not in gold:
        return True
    if not _RELATION.search(gold):  # `x > 3` is held to the same as the end of an interval.
        answer = ",".join(side for side in _RELATION.split(answer) if side and not _VARIABLE.fullmatch(side)) or answer
    answer, gold = _compact(answer), _compact(gold)
    if (value := number(gold)) is not None and abs(value) >= _LARGE:
        return bool(re.search("|".join(_OPERATORS), answer))
    if all(_PLAIN_RATIONAL.fullmatch(item) for item in _items(gold)):
        return not all(_RATIONAL.fullmatch(item.rpartition("=")[2]) for item in _items(answer))
    has_variables = re.search(r"[a-df-hj-z]", re.sub(r"\\[a-zA-Z]+", "", gold))
    patterns = _OPERATORS if has_variables else _OPERATORS + _FUNCTIONS
    if any(re.search(pattern, answer) and not re.search(pattern, gold) for pattern in patterns):
        return True
    return bool(_IDLE.search(answer) and not _IDLE.search(gold))


def formulas_to_outdo(answer: str, gold: str, question: str) -> list[str] | None:
    """The question's formulas, which may hold the gold value in a form to be changed. None if form needs no check."""
    if all(_PLAIN_RATIONAL.fullmatch(item) for item in _items(_compact(gold))):
        return [] if "^" in answer and not _MILLIONS.search(gold.replace(",", "")) else None
    sides = [side for side in _pieces(question) if re.search(r"[-+^]|\\sqrt", side) and len(side) < 200]
    return [for_parser(side) for side in sides if "=" not in side][-_MOST_FORMULAS:]


def _compact(text: str) -> str:
    def braced(match: re.Match[str]) -> str:
        if match[5]:
            return rf"\sqrt{{{match[5]}}}"
        return f"\\{match[1]}{match[3] or '{' + match[2] + '}'}{'{' + match[4] + '}' if match[4] else ''}"

    text = re.sub(
        r"^(-?\d+) (\d+)/(\d+)$|\{(\d+) ?\\over (\d+)\}",
        lambda m: rf"{m[1] or ''}\frac{{{m[2] or m[4]}}}{{{m[3] or m[5]}}}",
        text,
    )
    text = _SHORT_ARGUMENTS.sub(braced, re.sub(r"\^ ?\{? ?\\circ ?\}?", "", text))
    return re.sub(r"(\\[a-zA-Z]+) (?=[a-zA-Z])| ", lambda m: f"{m[1]} " if m[1] else "", text)


def _items(text: str) -> list[str]:
    """The numbers of a list, a tuple, an interval or a matrix."""
    if number(text) is not None:
        return [text]
    items = []
    for item in filter(None, _BETWEEN_ITEMS.split(text.replace(r"\langle", "(").replace(r"\rangle", ")"))):
        for opening, closing in ("()", "{}"):
            surplus = item.count(opening) - item.count(closing)
            if item.startswith(opening * surplus) and surplus > 0:
                item = item[surplus:]
            elif surplus < 0:
                item = item[:surplus]
        item = re.sub(r"^(-?)\(([^()]*)\)$", r"\1\2", item.rpartition("=")[2])
        items.append(re.sub(r"\\text\{[^{}\d]*\}(?:\^\d)?$", "", item) or item)
    return items


def is_unsolved(answer: str, gold: str) -> bool:
    """Whether a tidy answer is an inequality that has yet to be solved for its variable, as the gold one is."""
    return not _is_solved(answer) and _is_solved(gold)


def _is_solved(text: str) -> bool:
    text = without_fonts(text)
    for condition in re.split(r"\b(?:or|and)\b|[,;]|\\(?:cup|lor|land|vee|wedge)", text):
        sides = split_outside_brackets(condition.strip(" ("), _RELATIONS)
        names = [side for side in sides if _VARIABLE.fullmatch(side) and side != r"\infty"]
        counts = Counter(token for side in sides for token in set(_tokens(side)))
        if len(sides) > 1 and not any(counts[_tokens(name)[0]] == 1 for name in names):
            return False
    return True


def is_copied(answer: str, gold: str, question: str) -> bool:
    """Whether a tidy answer is one of the question's formulas, in a form other than the gold answer's."""
    if not question:
        return False
    form = _form(answer)
    return form != _form(gold) and form in _formulas(question)


def is_asked_for(expression: str, question: str) -> bool:
    """Whether the question holds an expression by itself, as in "Find $a+b$", and not as a side of an equation."""
    return _formulas(question).get(_form(expression), False)


def equations(question: str) -> list[str]:
    return [piece for piece in _pieces(question) if piece.count("=") == 1 and len(piece) < 200][-_MOST_FORMULAS:]


def _tokens(text: str) -> list[str]:
    return _TOKEN.findall(text)


def _form(text: str) -> tuple[str, ...]:
    """The terms of a formula, in no order and without what only changes how it is typeset."""
    text = _compact(without_fonts(text)).replace(r"\div", "/").replace("sqrt(", r"\sqrt(").replace(r"\\sqrt", r"\sqrt")
    for _ in range(4):
        text = _SIMPLE_FRACTION.sub(r"{\1}/{", text)
    tokens = [token for token in _tokens(text) if token not in (r"\cdot", r"\times", "*")]
    line = " ".join(tokens).strip(" .,;?")
    if "," in line:
        return (line,)
    return tuple(sorted(term.strip(" +") for term in re.split(r"(?=[-+])", line) if term.strip(" +")))


@lru_cache(maxsize=256)
def _formulas(question: str) -> dict[tuple[str, ...], bool]:
    forms: dict[tuple[str, ...], bool] = {}
    for text, alone in _pieces(question).items():
        form = _form(text)
        forms[form] = alone or forms.get(form, False)
    return forms


@lru_cache(maxsize=256)
def _pieces(question: str) -> dict[str, bool]:
    """Each formula and each side of one, and whether it stands alone. Options are there to be copied."""
    question = split_options(question)[0]
    spans = [next(filter(None, span)) for span in _SPAN.findall(question)]
    pieces: dict[str, bool] = {}
    for formula in dict.fromkeys([*_PROSE.split(question), *_PROSE.split(_SPAN.sub("\n", question)), *spans]):
        if 0 < len(formula.strip()) <= 2000:
            text = re.sub(r"= ?(?:\?|\\_|_|\(\s*\))*$", "", tidy(formula).strip(" ,;?")).strip()
            for part in split_outside_brackets(text, (",",)):
                for side in [part, *split_outside_brackets(part, ("=",))]:
                    pieces.setdefault(side, False)
            pieces[text] = True
    return pieces
