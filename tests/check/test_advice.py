"""The oracle beside the policy's doubt, and the advice, on simulated responses whose slips are known."""

import shlex
from functools import cache

import numpy as np
import pytest
import torch

from oppo_trl.check.advice import advise
from oppo_trl.check.doubt import BesideDoubt, beside_doubt
from oppo_trl.check.settings import CheckSettings
from oppo_trl.check.trust import ValueTrust
from oppo_trl.check.verdict import judge
from oppo_trl.commands.train_options import parse
from oppo_trl.preflight import check_options
from tests.check.test_diagnostics import STEPS, measure, simulate
from tests.report.samples import group, scored


def doubting(oracle, sees_slips, problems=300):
    """The policy is unsure at the share `sees_slips` of its slips. `oracle` maps slips and log-probabilities."""
    rng, groups, log_probs = np.random.default_rng(0), [], []
    for _ in range(problems):
        slips = rng.random((6, STEPS)) < 0.1
        scores = -rng.exponential(0.2, slips.shape) - 2 * slips * (rng.random(slips.shape) < sees_slips)
        rows = zip(oracle(slips, scores, rng), slips, strict=True)
        groups.append(group(*(scored(evidence, not wrong.any()) for evidence, wrong in rows)))
        log_probs += list(torch.tensor(scores))
    return beside_doubt(groups, log_probs, evidence_clip=3.0)


def finds_slips(slips, scores, rng):
    return -3.0 * slips


@pytest.mark.parametrize(
    ("oracle", "sees_slips", "adds"),
    [
        (finds_slips, 0.3, True),
        (finds_slips, 1.0, False),
        (lambda slips, scores, rng: 0.5 * scores, 0.6, False),
        (lambda slips, scores, rng: rng.normal(0, 1, slips.shape), 0.6, False),
        (lambda slips, scores, rng: 3.0 * slips, 0.6, False),
        (lambda slips, scores, rng: -3.0 * slips.any(axis=1, keepdims=True) * np.eye(STEPS)[-1], 0.3, False),
    ],
    ids=["knows more", "knows the same", "echoes the doubt", "noise", "misleading", "sees only the answer"],
)
def test_an_oracle_adds_only_what_the_doubt_lacks(oracle, sees_slips, adds):
    assert doubting(oracle, sees_slips).oracle_adds is adds


def test_a_few_problems_settle_nothing():
    assert doubting(finds_slips, 0.0, problems=8).oracle_adds is None
    assert (
        beside_doubt([group(scored([1.0], False), scored([1.0], None))], [torch.zeros(1)] * 2, evidence_clip=3) is None
    )


def test_the_doubt_is_the_lowest_log_probability_so_far():
    responses = [scored([0.0] * 4, right) for right in (True, False, False)]
    log_probs = [torch.tensor(row) for row in ([-1.0, -1, 0, 0], [0.0, -1.5, 0, 0], [0.0, -0.5, -4, 0])]
    found = beside_doubt([group(*responses)], log_probs, evidence_clip=3.0).positions
    assert [(at.doubt.value, at.oracle.value) for at in found.values()] == [(0.5, 0.5), (1.0, 0.5)]


GIVEN = {"model_name_or_path": "a model", "dataset_name": "p.jsonl", "oracle_template": "-It's $(x) {answer}"}


@cache
def diagnosed(oracle, accuracy, problems):
    return measure(simulate(oracle, accuracy, problems))


def advice(oracle="exact", accuracy=0.4, problems=100, trust=1.0, adds=True, solutions=False, given=None, **settings):
    found = diagnosed(oracle, accuracy, problems)
    arguments = ValueTrust(0.0, trust), BesideDoubt({}, adds), CheckSettings(num_problems=problems, **settings)
    return advise(judge(found), found, *arguments, given or GIVEN | settings, has_solutions=solutions, cut_off=0.0)


def trained_with(command):
    program, name, *flags = shlex.split(command)
    assert (program, name) == ("oppo-trl", "train")
    _, args, model = parse(flags)
    check_options(args, None, model.model_name_or_path)
    return args


@pytest.mark.parametrize(
    ("case", "words", "flags"),
    [
        ({}, "hint helps", "--credit value"),
        ({"solutions": True}, "hint helps", "--credit value"),
        ({"adds": False}, "does so as well", "--credit value"),
        ({"adds": False, "trust": 0.3}, "adds nothing to the policy's own doubt", "--credit outcome"),
        ({"trust": 0.0}, "blames right responses", "--credit outcome"),
        ({"oracle": "silent"}, "adds nothing to the reward", "--credit outcome"),
        ({"oracle": "last token"}, "only late", "--credit outcome"),
        ({"oracle": "wrong answer"}, "misleads", "--credit outcome"),
        ({"accuracy": 0.13, "solutions": True}, "hint helps", "--credit value"),
        ({"accuracy": 0.08}, "a column of worked solutions", "--credit value"),
        ({"accuracy": 0.08, "solutions": True}, "all wrong", "--credit value --imitate_from solution"),
        ({"accuracy": 0.005, "solutions": True}, "Too early", "--credit outcome --imitate_from solution"),
    ],
)
def test_the_advised_flags_are_in_a_command_that_train_takes(case, words, flags):
    found = advice(**case, num_generations=6, evidence_clip=1.0, batch_size=4, temperature=0.7)
    assert words in found.verdict and found.flags == flags.split()
    args = trained_with(found.command)
    assert (args.credit, bool(args.imitate_from)) == (found.flags[1], "imitate" in flags)
    assert (args.num_generations, args.temperature, args.max_completion_length) == (6, 0.7, 8192)
    assert (args.oracle_template == GIVEN["oracle_template"]) == (args.credit == "value")


def test_the_command_keeps_the_recipe_and_undoes_what_the_value_rule_refuses(tmp_path):
    (tmp_path / "r.yaml").write_text("model_name_or_path: m\ndataset_name: d\nevidence_clip: 1\noutput_dir: run\n")
    args = trained_with(advice(given={"config": str(tmp_path / "r.yaml"), "output_dir": "c"}, evidence_clip=1).command)
    assert (args.credit, args.output_dir) == ("value", "run")


def test_too_few_problems_or_a_control_lead_to_another_check():
    assert advice(problems=8).command == shlex.join(
        ["oppo-trl", "check", "--model_name_or_path", "a model", "--dataset_name", "p.jsonl"]
        + [f"--oracle_template={GIVEN['oracle_template']}", "--num_problems", "128"]
    )
    control = advice(wrong_answers=True)
    assert not control.flags and control.command.startswith("oppo-trl check") and "wrong" not in control.command


def test_the_shares_of_uniform_groups():
    outcomes = [(False, False), (False, None), (True, True), (True, False), (None, None)]
    found = measure([group(*(scored([0.0], right) for right in pair)) for pair in outcomes])
    assert (found.all_wrong, found.all_right) == (0.5, 0.25)
