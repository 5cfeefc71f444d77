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
    """Add a line by replacing the whole file, so that an interruption never leaves half of one."""
    lines = [json.dumps(row, separators=(",", ":")) + "\n" for row in (*read(path), {"version": VERSION, **record})]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text("".join(lines), encoding="utf-8")
    partial.replace(path)
