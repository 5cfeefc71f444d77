"""The check under another credit rule than the paper's, with step rewards, and beside a teacher."""

import json
import shlex
import sys
from statistics import fmean, stdev

import pytest
import torch
from transformers import AutoModelForCausalLM

from oppo_trl.check.rollouts import Rollouts
from oppo_trl.check.settings import SampleSettings
from oppo_trl.cli import main
from oppo_trl.oracle import Oracle
from oppo_trl.report.check import check_oracle
from tests import reference
from tests.evaluation.conftest import read_lines
from tests.phrases import save_talker
from tests.tiny import save_tiny
from tests.tiny_run import write_rows

RIGHT, WRONG = r"\boxed{7}", r"\boxed{8}"
PROBLEMS = [{"prompt": [{"role": "user", "content": f"{i} + {7 - i}?"}], "answer": "7"} for i in range(8)]
SMALL = {"num_generations": 4, "max_completion_length": 6}
RULES = """
import torch
from oppo_trl.credit import CreditRule

class Later(CreditRule):
    needs_oracle = False

    def __init__(self, config):
        self.growth = config.temperature

    def __call__(self, evidence, mask, outcomes):
        return outcomes.advantages[:, None] * (1 + self.growth * torch.arange(mask.shape[1]))

class Raw(CreditRule):
    def __call__(self, evidence, mask, outcomes):
        return evidence

def lengths(steps, **kwargs):
    return [[len(step) for step in own] for own in steps]
"""


@pytest.fixture(scope="module")
def guesser(tmp_path_factory):
    return save_talker(tmp_path_factory.mktemp("guesser"), [RIGHT, WRONG, " hm\n"])


@pytest.fixture
def given(guesser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "rules.py").write_text(RULES)
    write_rows(tmp_path / "problems.jsonl", PROBLEMS)
    flags = SMALL | {"model_name_or_path": guesser, "dataset_name": "problems.jsonl", "output_dir": "check"}
    yield [f"--{name}={value}" for name, value in flags.items()]
    sys.modules.pop("rules", None)


def shown(model, teacher=None, step_reward_func=None, **settings):
    rollouts = Rollouts(model, PROBLEMS, SampleSettings(**SMALL | settings), teacher, step_reward_func=step_reward_func)
    rollouts.groups()
    return rollouts


def standardised(values):
    return [(value - fmean(values)) / (stdev(values) + 1e-4) for value in values]


def advised_training(folder):
    """Dry-run the command that the check advises. Returns the check's record."""
    saved = json.loads((folder / "check/oracle-check.json").read_text())
    _, *command = shlex.split(saved["advice"]["command"])
    assert command[0] == "train"
    main([*command, "--dry_run", "--use_cpu", "--output_dir", "run"])
    return saved


def test_a_rule_that_needs_no_oracle_gets_none_and_is_named(given, guesser, tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(Oracle, "score")
    groups = shown(guesser, credit="rules.py:Later", temperature=0.5).shown
    for group in groups:
        for response, advantage in zip(group.responses, standardised([r.reward for r in group.responses]), strict=True):
            expected = [advantage * (1 + 0.5 * t) for t in range(len(response.token_ids))]
            assert response.advantages == pytest.approx(expected, abs=1e-4)
    assert any(any(response.advantages) for group in groups for response in group.responses)

    (tmp_path / "recipe.yaml").write_text("credit: rules.py:Later\nlearning_rate: 0.1\n")
    for way in (["--credit", "rules.py:Later"], ["--config", "recipe.yaml"]):
        main(["check", *given, *way])
        assert "the rule rules.py:Later" in capsys.readouterr().out
        saved = advised_training(tmp_path)
        assert saved["rule"] == saved["advice"]["flags"][1] == "rules.py:Later" and saved["hint"] == "none"


def test_a_rule_changes_the_page_and_not_the_verdict_on_the_oracle(given, guesser):
    papers, own = (check_oracle(guesser, PROBLEMS, **SMALL, credit=credit) for credit in ("oppo", "rules.py:Raw"))
    assert (papers.rule, own.rule) == ("oppo", "rules.py:Raw") and papers.record()["tables"] == own.record()["tables"]
    mixed = next(g for g in shown(guesser, credit="rules.py:Raw").shown if len({r.reward for r in g.responses}) > 1)
    assert all(response.advantages == response.evidence and any(response.evidence) for response in mixed.responses)


def test_distilling_shows_the_teacher_over_the_policy(tmp_path):
    policy, teacher = (save_tiny(tmp_path / str(seed), seed=seed) for seed in (0, 1))
    rollouts = shown(policy, teacher, credit="distill", distill_weight=0.5, evidence_clip=None, num_problems=1)
    models = [AutoModelForCausalLM.from_pretrained(name) for name in (policy, teacher)]
    for response in rollouts.shown[0].responses:  # all are wrong, so the teacher's pull is all that there is
        own, theirs = (reference.log_probs(m, rollouts.prompt_ids[0], response.token_ids, 1.0) for m in models)
        torch.testing.assert_close(torch.tensor(response.advantages), 0.5 * (theirs - own), atol=1e-4, rtol=0)


def test_step_rewards_are_added_at_their_own_tokens(guesser):
    def has_box(steps, **kwargs):
        return [[float("boxed" in step) for step in own] for own in steps]

    settings = {"step_separator": "\n", "step_discount": 0.0, "step_weight": 2.0, "num_problems": 2}
    plain, stepped = shown(guesser, **settings), shown(guesser, step_reward_func=has_box, **settings)
    for before, after in zip(plain.shown, stepped.shown, strict=True):
        scaled = iter(standardised([reward for response in after.responses for reward in response.step_rewards]))
        for old, new in zip(before.responses, after.responses, strict=True):
            of_step = [next(scaled) for _ in new.step_rewards]
            expected = [
                advantage + 2 * of_step[step] for advantage, step in zip(old.advantages, new.steps, strict=True)
            ]
            assert new.advantages == pytest.approx(expected, abs=1e-4)
    assert max(max(response.steps) for group in stepped.shown for response in group.responses) > 0


def test_the_flags_for_steps_reach_the_check_and_training(given, tmp_path):
    steps = ["--step_reward_func", "rules.py:lengths", "--step_separator", r"\n"]  # as a shell hands it over
    main(["check", *given, *steps])
    assert '"step_rewards":[' in (tmp_path / "check/oracle-check.html").read_text().replace(" ", "")
    main(["train", *given, *steps, "--output_dir=run", "--max_steps=1", "--credit_log_steps=1"])
    records = read_lines(next((tmp_path / "run/credit_records").iterdir()))
    assert max(len(record["step_rewards"]) for record in records) > 1


@pytest.mark.parametrize("says", [RIGHT, WRONG])
def test_distilling_is_advised_only_from_a_teacher_that_beats_the_policy(says, given, tmp_path, capsys):
    teacher = save_talker(tmp_path / "teacher", [says * n for n in range(1, 40)])  # so it seldom ends before it answers
    main(["check", *given, "--teacher_model_name_or_path", teacher, "--oracle_template", "It is {answer}."])
    saved = json.loads((tmp_path / "check/oracle-check.json").read_text())
    assert saved["teacher"]["samples"] == 32 and 0.1 < saved["teacher"]["policy"] < 0.6
    assert ("distill" in saved["advice"]["flags"]) == (says == RIGHT)
    if says == RIGHT:
        assert "The teacher beats the policy" in capsys.readouterr().out and saved["teacher"]["teacher"] > 0.9
        assert "It is" not in advised_training(tmp_path)["advice"]["command"]
    else:
        assert "not shown to beat the policy" in capsys.readouterr().out and saved["teacher"]["teacher"] == 0
