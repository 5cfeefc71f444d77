"""Two tasks from reasoning-gym, as files of problems. `python -m benchmarks.teacher.tasks` writes them."""

import json
from pathlib import Path
from typing import Any

FOLDER = Path("runs/teacher/problems")
EXAMPLES, TEST_ROWS, TRAIN_ROWS = 2, 160, 800

TASKS: dict[str, dict[str, Any]] = {
    "chain_sum": {"min_terms": 2, "max_terms": 2, "min_digits": 2, "max_digits": 2},
    # Held back: no setting was chosen on it.
    "basic_arithmetic": {"min_terms": 2, "max_terms": 2, "min_digits": 1, "max_digits": 2},
}


def splits(name: str) -> dict[str, list[dict[str, Any]]]:
    """Each question comes after two solved ones, which show the format. No question occurs twice."""
    import reasoning_gym

    drawn = reasoning_gym.create_dataset(name, seed=0, size=4000, **TASKS[name])
    answers = list({row["question"]: row["answer"] for row in drawn}.items())
    shown = [
        turn
        for question, answer in answers[:EXAMPLES]
        for turn in (
            {"role": "user", "content": question},
            {"role": "assistant", "content": f"The answer is {answer}."},
        )
    ]
    rows = [
        {"prompt": [*shown, {"role": "user", "content": question}], "answer": answer}
        for question, answer in answers[EXAMPLES:]
    ]
    return {"test": rows[:TEST_ROWS], "train": rows[TEST_ROWS:][:TRAIN_ROWS]}


def write() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for task in TASKS:
        for split, problems in splits(task).items():
            (FOLDER / f"{task}-{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in problems))


if __name__ == "__main__":
    write()
