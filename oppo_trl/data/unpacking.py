"""The bytes of a file, out of whichever compression it has."""

import bz2
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from ..errors import InputError
from .limits import MAX_LINE_BYTES, TOO_LONG

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
ARROW_MARKS = (b"ARROW1", b"\xff\xff\xff\xff")
_BINARY_MARKS = (b"PAR1", b"PK\x03\x04", *ARROW_MARKS)
_CHUNK = 2**20


def inner_suffix(path: Path) -> str:
    """`.jsonl` for `a.JSONL.gz`."""
    path = Path(path.name.lower())
    return (path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path).suffix


def read_bytes(path: Path, name: str) -> bytes:
    """The whole content. It is read in pieces, so that an endless line is refused before it fills memory."""
    try:
        with path.open("rb") as file, _unpacked(file) as stream:
            chunks = [stream.read(_CHUNK)]
            ends = _line_ends(chunks[0], inner_suffix(path))
            run = 0  # bytes since the last line end
            quotes = _Quotes(chunks[0], inner_suffix(path))
            while chunk := chunks[-1]:
                found = [place for end in ends if (place := chunk.find(end)) >= 0]
                if ends and run + min(found, default=len(chunk)) > MAX_LINE_BYTES:
                    line = sum(piece.count(b"\n") for piece in chunks[:-1]) + 1
                    raise InputError(f"{name}, line {line}: the line is {TOO_LONG}.")
                if ends and quotes.open_after(chunk) > MAX_LINE_BYTES:
                    line = sum(piece.count(b"\n") for piece in chunks[: quotes.opened_in]) + 1
                    raise InputError(f"{name}, line {line} or soon after: a quoted cell is {TOO_LONG}.")
                run = len(chunk) - 1 - max(map(chunk.rfind, ends)) if found else run + len(chunk)
                chunks.append(stream.read(_CHUNK))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} cannot be read: {error}. Copy or export it again.") from None
    return b"".join(chunks)


class _Quotes:
    """Follows the double quotes of a table or of JSON, inside which a cell may run on for any number of lines."""

    # What may come before a quote that never closes. In a table, only one at the start of a cell opens anything.
    _TABLE = re.compile(rb'(?:[^"]++|(?<![,;\t|\n\r])(?<![,;\t|] )"|"[^"]*+")*+')
    _JSON = re.compile(rb'(?:[^"]++|"[^"]*+")*+')

    def __init__(self, start: bytes, suffix: str) -> None:
        self.is_json = "json" in suffix or (suffix not in (".csv", ".tsv") and start.lstrip()[:1] in (b"[", b"{"))
        self.length = self.opened_in = self._chunks = 0  # of the cell that is open
        self._before, self._held = b"\n\n", b""

    def open_after(self, chunk: bytes) -> int:
        """How many bytes of an unclosed cell have been read, once `chunk` is."""
        text = self._held + chunk.replace(b"\0", b"")  # UTF-16 then reads as ASCII does
        escape = b"\\" if self.is_json else b'"'
        text = text.replace(escape * 2, b"").replace(b'\\"' if self.is_json else b'""', b"")
        text, self._held = (text[:-1], escape) if text.endswith(escape) else (text, b"")
        self._chunks += 1
        start = text.find(b'"') + 1 if self.length else 0
        if self.length and not start:
            self.length += len(chunk)
            return self.length
        closed = (self._JSON if self.is_json else self._TABLE).match(self._before + text, start + 2)
        self.length = len(text) + 2 - (closed.end() if closed else 0)
        self.opened_in, self._before = self._chunks - 1, (self._before + text[-2:])[-2:]
        return self.length


def _unpacked(file: Any) -> Any:
    mark = file.peek(10)[:10]
    if mark.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if re.match(rb"BZh\d(?:1AY&SY|\x17rE8P)", mark):
        return bz2.open(file)
    if mark.startswith(b"\xfd7zXZ\x00"):
        return lzma.open(file)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", mark):
        import pyarrow as pa

        return pa.CompressedInputStream(file, "zstd")
    return file


def _line_ends(start: bytes, suffix: str) -> tuple[bytes, ...]:
    if start.startswith(_BINARY_MARKS):
        return ()
    # `json.dump` writes a whole dataset as one line, in which the limit holds for each value.
    is_document = suffix == ".json" or (suffix not in (".csv", ".tsv") and start.lstrip().startswith(b"[{"))
    return (b"\n", b"\r", b"},", b'",') if is_document else (b"\n", b"\r")
