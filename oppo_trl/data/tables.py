"""CSV and TSV as spreadsheets and people write them. Every cell stays text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from ..errors import InputError
from .columns import KNOWN_COLUMNS, Row, fold
from .notices import excerpt, notify

_DELIMITERS = ",\t;|"
_HEADER_SEARCH_ROWS = 50

Record = tuple[int, list[str]]  # The line on which a row starts, and its cells.


def table_rows(text: str, name: str, expected: Collection[str] = ()) -> Iterator[tuple[str, Row]]:
    """Each row below the header, and its place. `expected` are column names that help to find the header."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    known = KNOWN_COLUMNS | {fold(column) for column in expected}
    _, delimiter, header_line = max((_find_header(text, d, known) for d in _DELIMITERS), key=lambda found: found[0])
    body = text.split("\n", header_line - 1)[-1]
    records = _read_records(body, delimiter, header_line, name)
    if not records:
        return
    header = records[0][1]
    _check_header(header, f"{name}, line {header_line}")
    if delimiter == ";":
        _mention_decimal_commas(records, name)
    for line, cells in records[1:]:
        if cells == header:  # Exports that were joined repeat it.
            continue
        # A nameless first column is a data frame's index. Anywhere else it means that the cells have shifted.
        stray = [cell for i, cell in enumerate(cells) if cell and i and not (i < len(header) and header[i])]
        if stray:
            raise InputError(
                f"{name}, line {line}: the cell {excerpt(stray[0])} is under no column of the header on line "
                f"{header_line}. Put double quotes around any cell that contains {delimiter!r}, or name the column."
            )
        cells += [""] * (len(header) - len(cells))
        yield f"line {line}", {column: cell for column, cell in zip(header, cells, strict=False) if column}


def _records(text: str, delimiter: str, first_line: int, *, strict: bool, quoted: bool = True) -> Iterator[Record]:
    """The rows that are not blank. A `csv.Error` gets the line on which its row starts as its last argument."""
    reader = csv.reader(
        io.StringIO(text),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=strict,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
    )
    line = first_line
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(*error.args, line) from None


def _read_records(text: str, delimiter: str, first_line: int, name: str) -> list[Record]:
    try:
        return list(_records(text, delimiter, first_line, strict=True))
    except csv.Error as error:
        line = error.args[-1]
    # Many programs write TSV with no quoting at all, so a cell may begin with a quotation.
    if delimiter == "\t":
        records = list(_records(text, delimiter, first_line, strict=False, quoted=False))
        if len({len(cells) for _, cells in records}) == 1:
            return records
    raise InputError(
        f"{name}, line {line}: a cell opens a double quote that does not close at the cell's end. "
        'Close it, and write a quote inside the cell as "".'
    )


def _find_header(text: str, delimiter: str, known: Collection[str]) -> tuple[tuple[int, int], str, int]:
    """How well this delimiter fits (known names in the header, then rows of equal width), and the header's line."""
    records = list(islice(_records(text, delimiter, 1, strict=False), _HEADER_SEARCH_ROWS))
    wide = [(line, cells) for line, cells in records if sum(map(bool, cells)) > 1]
    if not wide:
        return (0, 0), delimiter, records[0][0] if records else 1
    width, count = Counter(len(cells) for _, cells in wide).most_common(1)[0]

    def fit(record: Record) -> tuple[int, bool]:
        return len({fold(cell) for cell in record[1]}.intersection(known)), len(record[1]) == width

    header = max(wide, key=fit)
    return (fit(header)[0], count), delimiter, header[0]


def _mention_decimal_commas(records: list[Record], name: str) -> None:
    """Spreadsheets part cells with semicolons in the countries that write one half as 0,5."""
    found = [(line, cell) for line, cells in records for cell in cells if re.fullmatch(r"-?[\d.]+,\d+", cell)]
    if found:
        line, cell = found[0]
        notify(
            f"{name}, line {line}: {cell!r} is kept as typed, and in an answer a comma parts thousands or items. "
            f"If it is a decimal comma, write a point instead ({len(found):,} such cells)."
        )


def _check_header(header: list[str], place: str) -> None:
    for column, count in Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f"{place}: the header names {excerpt(column)} {count} times. Rename all but one.")
