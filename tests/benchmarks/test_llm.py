import pytest
import torch

from benchmarks.llm import training
from benchmarks.llm.__main__ import main
from benchmarks.llm.doubt import DoubtCredit
from benchmarks.llm.tasks import TASKS, is_right
from oppo_trl.credit import Outcomes, apply_rule
from oppo_trl.sweep import read_sweep


@pytest.mark.parametrize("name", TASKS)
def test_a_tasks_steps_are_right_and_its_test_problems_are_unseen(name):
    test, train = (TASKS[name].problems(50, split) for split in ("test", "train"))
    assert not {row["prompt"][-1]["content"] for row in test} & {row["prompt"][-1]["content"] for row in train}
    for row in test:
        *steps, _ = row["solution"].splitlines()
        for left, right in (step.split("=") for step in steps):
            assert sum(map(int, left.replace("-", " -").replace("+", " ").split())) == int(right)
        assert right == row["answer"] and is_right(row["solution"], right) and is_right(row["words"], right)


def test_doubt_blames_the_first_unlikely_trained_token_of_a_wrong_response():
    log_probs = torch.tensor([[-0.1, -2.0, -3.0], [-0.1, -2.0, -3.0], [-5.0, -0.5, -1.5], [-0.1, -0.1, -0.1]])
    mask = torch.ones(4, 3).bool()
    mask[2, 0] = False
    rewards = torch.tensor([1.0, 0, 0, 0])
    outcomes = Outcomes(rewards, rewards, torch.tensor([1.0, -1, 0, 0]), 2, log_probs)
    assert DoubtCredit().live(outcomes).all()
    found = apply_rule(DoubtCredit(), torch.zeros(4, 3), mask, outcomes).advantages
    assert found.tolist() == [[1, 1, 1], [-1, -3, -1], [0, 0, -2], [0, 0, 0]]


@pytest.mark.slow
def test_the_sweep_trains_a_rule_imitation_and_the_supervised_control(tmp_path, sources, monkeypatch):
    monkeypatch.setattr(training, "TEST_PROBLEMS", 4)
    monkeypatch.setattr(training, "GROUP", 2)
    monkeypatch.setattr("benchmarks.llm.__main__.keep_freed_memory", lambda: None)
    flags = ["--model_name_or_path", sources["model_name_or_path"], "--output_dir", str(tmp_path), "--max_steps", "1"]
    main([*flags, "--tasks", "sums-cold", "--seeds", "0", "--methods", "doubt", "imitate", "sft"])
    settings = read_sweep(tmp_path / "sums-cold").summary["settings"]
    assert [(one["seeds"], one["spent"]["tokens"] > 0) for one in settings] == [([0], True), ([0], True), ([0], False)]
