"""Files of completions made elsewhere, sorted by the problem that each answers."""

from collections import defaultdict
from dataclasses import dataclass, fields
from typing import Any

from ..data import find_answer_column, read_gold
from ..data.chats import last_user_turn, read_chat
from ..data.choices import choice_columns, first_option_number, lists_wrong_answers, pose_choices
from ..data.columns import PROMPT_COLUMNS, Row, cell, find_column, structured
from ..data.layout import is_total
from ..data.notices import notify
from ..data.sources import placed_rows
from ..data.statements import join_statement, statement_columns
from ..errors import InputError
from ..prompts import Message, Prompt
from ..rewards.thinking import ends_in_thinking
from .problems import ID_COLUMNS, Problem, digest, question_text, text_id, with_distinct_ids
from .store import check_version

_PLURAL_COLUMNS = ("completions", "responses", "outputs", "output_list")
COMPLETION_COLUMNS = ("completion", "response", "output", *_PLURAL_COLUMNS)
_QUESTION_COLUMNS = ("problem", "question", *PROMPT_COLUMNS)


@dataclass(frozen=True)
class Response:
    completion: Prompt
    num_tokens: int | None = None  # None: unknown
    truncated: bool | None = None
    thinking_opened: bool = False  # its prompt ended with `<think>`

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Response":
        return cls(**{field.name: record[field.name] for field in fields(cls)})


@dataclass(frozen=True)
class _Entry:
    place: str
    responses: list[Response]
    id: str | None
    prompt: list[Message]
    texts: list[str]  # The question with all its parts and options, then as shorter copies of a dataset have it.
    answer: Any
    is_ours: bool  # a line of an evaluation's samples.jsonl

    @property
    def text(self) -> str:
        return self.texts[0] if self.texts else ""


def read_completions(
    path: str,
    problems: list[Problem],
    answer_column: str | None = None,
    num_samples: int | None = None,
    max_problems: int | None = None,
    *,
    completion_column: str | None = None,
) -> tuple[list[Problem], list[list[Response]]]:
    """The problems and the responses to each. Without `problems`, the file must give the answers."""
    columns = (completion_column,) if completion_column else COMPLETION_COLUMNS
    rows = list(placed_rows(path, None, None, columns))
    if rows and is_total(next(iter(rows[-1][1].values()), None)):
        notify(f"{path}, {rows.pop()[0]}: dropped a row of totals.")
    if not rows:
        raise InputError(f"{path} has no rows. It needs one for each completion.")
    entries = []
    place = f"from {rows[0][0]}"
    try:
        first_number = None if problems else _first_option_number([row for _, row in rows], answer_column)
        for place, row in rows:
            entries.append(_read_entry(f"{path}, {place}", row, columns, answer_column, first_number, bool(problems)))
    except InputError as error:
        raise InputError(f"{path}, {place}: {error}") from None
    if problems:
        groups = _match(entries, problems, path)
    else:
        problems, groups = _group(entries, num_samples or 1)
    problems, groups = problems[:max_problems], groups[:max_problems]
    if unanswered := [problem for problem, group in zip(problems, groups, strict=True) if not group]:
        raise InputError(
            f"{path} has no completion for {len(unanswered)} of {len(problems)} problems, such as "
            f"{unanswered[0].text[:60]!r}. Add them (an empty one counts as wrong), or set --max_problems."
        )
    responses = [[response for entry in group for response in entry.responses] for group in groups]
    for group, found in zip(groups, responses, strict=True):
        if num_samples and len(found) != num_samples:
            raise InputError(
                f"{group[0].place}: this problem has {len(found)} completions, not --num_samples {num_samples}. "
                "Add the rest, or leave the flag out."
            )
    return problems, responses


def _value(row: Row, *names: str) -> Any:
    """The cell of the first of these columns that the row has; None if it is empty."""
    value = cell(row, column) if (column := find_column(row, names)) else None
    return None if value == "" or value != value else value


def _answer_column(row: Row, chosen: str | None) -> str | None:
    return chosen or find_answer_column(row) or find_column(row, ["gt"])


def _option_columns(row: Row) -> list[str]:
    """The columns of options whose order is known. GPQA's were shuffled by whoever wrote the prompt."""
    columns = choice_columns(row)
    if not columns or lists_wrong_answers(columns):
        return []
    # An API's reply also has `choices`, and a sampler's settings are its `options`.
    options = structured(cell(row, columns[0]))
    is_reply = isinstance(options, list) and any(isinstance(o, dict) and "finish_reason" in o for o in options)
    return [] if is_reply or (isinstance(options, dict) and "temperature" in options) else columns


def _first_option_number(rows: list[Row], answer_column: str | None) -> int | None:
    sample = next(filter(_option_columns, rows), None)
    column = _answer_column(sample, answer_column) if sample else None
    return first_option_number(rows, _option_columns(sample), column) if sample and column else None


def _read_entry(
    place: str,
    row: Row,
    columns: tuple[str, ...],
    answer_column: str | None,
    first_number: int | None,
    has_dataset: bool,
) -> _Entry:
    if is_ours := {"version", "problem_id", "sample", "thinking_opened"} <= row.keys():
        check_version(row | {"version": _whole_number(row["version"], "version")}, "it")
    column = find_column(row, columns)
    responses = _read_responses(row, column, columns[0])
    row = {key: value for key, value in row.items() if key != column}  # A `solution` is then no gold answer.
    answer_column = None if has_dataset else _answer_column(row, answer_column)
    answer: Any = read_gold(row, answer_column) if answer_column else None
    chat, texts = _read_question(row)
    options = [] if isinstance(answer, dict) else _option_columns(row)
    if options and (posed := pose_choices(row, options, texts[0] if texts else "", answer, first_number, seed=0)):
        answer = posed[1]
        # A chat is what the model saw, so it shows the options already.
        if chat and not isinstance(structured(_value(row, *_QUESTION_COLUMNS)), list):
            last_user_turn(chat)["content"] = posed[0]
            texts.insert(0, posed[0].strip())
    name = _value(row, *ID_COLUMNS)
    return _Entry(place, responses, None if name is None else str(name).strip(), chat, texts, answer, is_ours)


def _read_question(row: Row) -> tuple[list[Message], list[str]]:
    column = find_column(row, _QUESTION_COLUMNS)
    if column is None or (chat := read_chat(value := _value(row, column))) is None:
        return [], []
    texts = [question_text(chat)]
    if not isinstance(structured(value), list) and len(parts := statement_columns([row], row, column)) > 1:
        chat = [{"role": "user", "content": join_statement(row, parts, column)}]
        texts.insert(0, question_text(chat))
    return chat, texts


def _read_responses(row: Row, column: str | None, wanted: str) -> list[Response]:
    value = cell(row, column) if column else None
    if value is None or value == []:
        raise InputError(
            f"there is no completion under `{column or wanted}`; the row has {', '.join(row)}. "
            "Name the column that holds it with --completion_column."
        )
    parsed = structured(value)  # a table holds lists as text
    # Under `completion`, text that looks like a list is what the model wrote.
    several = isinstance(value, list) or str(column).lower().endswith(("s", "_list"))
    if several and isinstance(parsed, list) and parsed and all(map(_is_completion, parsed)):
        completions = parsed
    elif _is_completion(parsed) or isinstance(value, str | int | float):
        completions = [parsed if _is_completion(parsed) else str(value)]
    else:
        raise InputError(f"`{column}` must be text, a chat, or a list of those.")

    def each(name: str) -> list[Any]:
        values = structured(_value(row, name))
        if isinstance(values, list) and len(values) != len(completions):
            raise InputError(f"`{name}` has {len(values)} values for {len(completions)} completions.")
        return values if isinstance(values, list) else [values] * len(completions)

    opened = bool(_flag(_value(row, "thinking_opened"), "thinking_opened"))
    opened |= isinstance(prompt := _value(row, "prompt"), str) and ends_in_thinking(prompt)
    return [
        Response(completion, _whole_number(count, "num_tokens"), _truncated(flag, reason), opened)
        for completion, count, flag, reason in zip(
            completions, each("num_tokens"), each("truncated"), each("finish_reason"), strict=True
        )
    ]


def _is_completion(value: Any) -> bool:
    is_chat = isinstance(value, list) and value and all(isinstance(turn, dict) and "role" in turn for turn in value)
    return isinstance(value, str) or bool(is_chat)


def _whole_number(value: Any, name: str) -> int | None:
    digits = str(value).strip().removesuffix(".0")
    if value is not None and not digits.isdecimal():
        raise InputError(f"`{name}` is {value!r}. Write a whole number, with no separators.")
    return None if value is None else int(digits)


def _flag(value: Any, name: str) -> bool | None:
    meanings = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False, "none": None}
    if (word := str(value).strip().lower()) not in meanings:
        raise InputError(f"`{name}` is {value!r}. Write true or false.")
    return meanings[word]


def _truncated(flag: Any, finish_reason: Any) -> bool | None:
    if flag is None and finish_reason is not None:
        return str(finish_reason).strip().lower() in ("length", "max_tokens")
    return _flag(flag, "truncated")


def _match(entries: list[_Entry], problems: list[Problem], path: str) -> list[list[_Entry]]:
    """Each problem's entries: by text or id, else one row for each problem, in order."""
    if not any(entry.id or entry.text for entry in entries):
        if len(entries) != len(problems):
            raise InputError(
                f"{path} has {len(entries)} rows for {len(problems)} problems, and does not say which each answers. "
                "Add a column `problem_id` (the dataset's id) or `problem` (its text)."
            )
        return [[entry] for entry in entries]
    by_id = {problem.id: i for i, problem in enumerate(problems)}
    by_id |= {problem.source_id: i for i, problem in enumerate(problems) if problem.source_id}
    groups: list[list[_Entry]] = [[] for _ in problems]
    for entry in entries:
        index = by_id.get(entry.id or "")
        by_text = next((by_id[key] for key in map(text_id, entry.texts) if key in by_id), None)
        # The text outranks an id, which may be the row number of another copy.
        if by_text is not None and (index is None or problems[index].text != problems[by_text].text):
            index = by_text
        if index is None:
            raise InputError(
                f"{entry.place}: the dataset has no problem {entry.id or entry.text[:60]!r}. Give the dataset's own id "
                "as `problem_id`, or its exact text as `problem`."
            )
        groups[index].append(entry)
    return groups


def _group(entries: list[_Entry], num_samples: int) -> tuple[list[Problem], list[list[_Entry]]]:
    """Problems from the file itself. Rows that name none are taken `num_samples` completions at a time."""
    groups = defaultdict(list)
    unnamed = 0
    for entry in entries:
        if entry.answer is None:
            raise InputError(f"{entry.place} has no answer. Add a column `answer`, or give --dataset_name.")
        if entry.id:
            key = (entry.id, "")
        elif entry.text:
            key = (text_id(entry.text), str(entry.answer))
        else:
            key = (f"#{unnamed // num_samples}", "")
            unnamed += len(entry.responses)
        groups[key].append(entry)
        if (first := groups[key][0]).answer != entry.answer:
            raise InputError(
                f"{entry.place} has the answer {entry.answer!r}, but an earlier row of its problem has "
                f"{first.answer!r}. Check `problem_id`, or --num_samples."
            )
    problems = [_own_problem(name, group[0]) for (name, _), group in groups.items()]
    return with_distinct_ids(problems), list(groups.values())


def _own_problem(name: str, entry: _Entry) -> Problem:
    # A name such as "3" says little, so the answer joins it: files on different problems must not pair up.
    problem_id = text_id(entry.text) if entry.text else digest([name, entry.answer])
    return Problem(name if entry.is_ours else problem_id, entry.text, entry.prompt, entry.answer)
