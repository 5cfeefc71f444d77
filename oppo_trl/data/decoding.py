"""From the bytes of a file to its text, whichever way it was saved."""

import codecs
import re

from ..errors import InputError
from .notices import excerpt, notify

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1257)), "cp932", "cp949", "cp950", "gb18030"]
# How other alphabets look when read as Western European: runs of accents, and signs in the middle of words.
_NOT_WESTERN = re.compile(r"[\ufffdðýþ]|[À-ÖØ-öø-ÿ]{3}|[^\x00-\x7f]{5}|[a-z][¹³¿¯£¥§‚„ŸŽ][a-z]")
_FIX = "Save the file as UTF-8 (in Excel, 'CSV UTF-8')."


def decode(data: bytes, name: str) -> str:
    r"""The text of a file, with `\n` for every kind of line end."""
    marked = _marked_encoding(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        if marked:
            raise InputError(
                f"{name}, line {line}: the file starts as {marked}, but this line is not. {_FIX}"
            ) from None
        text = _decode_code_page(data, f"{name}, line {line}")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: a NUL byte, so the file is damaged or is not text. {_FIX}")
    # Files joined with `cat` keep a mark at each seam, and DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 2:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_code_page(data: bytes, place: str) -> str:
    """No file names its code page, so the choice is always reported, and refused where it is close."""
    encoding = _detect_code_page(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"{place}: the text is not UTF-8, and its code page cannot be told. {_FIX}") from None
    first = next(i for i, character in enumerate(text) if not character.isascii())
    sample = excerpt(text[max(0, first - 15) : first + 40])
    notify(f"{place}: not UTF-8, so read as {encoding}: {sample}. If that is wrong: {_FIX}")
    return text


def _detect_code_page(data: bytes) -> str | None:
    lines = [line for line in data.splitlines() if not line.isascii()]
    as_utf8 = b"\n".join(lines).decode("utf-8", "replace")
    invalid = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) >= 2 * invalid:
        return None  # UTF-8 with a few foreign bytes, which no one encoding reads.
    if not _NOT_WESTERN.search(data.decode("cp1252", "replace")):
        return "cp1252"

    from charset_normalizer import from_bytes

    guesses = [guess for guess in from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES) if guess.chaos < 0.1]
    # The best guess must read like a language, and clearly more so than any other.
    runner_up = max((guess.coherence for guess in guesses[1:]), default=0.0)
    return guesses[0].encoding if guesses and guesses[0].coherence >= runner_up + 0.1 else None
