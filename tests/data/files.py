"""Writing small problem files, and reading them back in a form that is easy to compare."""

import json

from oppo_trl import load_problems


def write_jsonl(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def pairs(source, **options):
    """Each problem's last turn, with no instruction added, and its answer."""
    return [(row["prompt"][-1]["content"], row["answer"]) for row in load_problems(source, instruction="", **options)]
