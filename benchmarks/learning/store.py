"""Results as JSON Lines, one line for each finished piece of work, so that the benchmark resumes."""

import json
from pathlib import Path
from typing import Any

from oppo_trl.errors import InputError

VERSION = 1
Record = dict[str, Any]


def read(path: Path) -> list[Record]:
    if not path.exists():
        return []
    records = []
    for number, line in enumerate(path.read_bytes().splitlines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            newer = record["version"] > VERSION
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path}, line {number}: not a result. Delete the line to have it run again.") from None
        if newer:
            raise InputError(f"{path} was written by a newer oppo-trl. Upgrade, or choose another --output_dir.")
        records.append(record)
    return records


def append(path: Path, record: Record) -> None:
    """Add a line in one write, so that processes that work on different tasks can share the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    line = json.dumps({"version": VERSION, **record}, separators=(",", ":")) + "\n"
    unended = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")  # as an editor may leave it
    with path.open("ab", buffering=0) as file:
        file.write(("\n" * unended + line).encode())
