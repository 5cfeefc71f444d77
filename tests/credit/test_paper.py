import math
import subprocess
import sys
from decimal import Decimal, getcontext

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from oppo_trl import token_credit
from oppo_trl.credit.metrics import credit_concentration
from tests.reference import group_credit


@st.composite
def batches(draw):
    """Evidence, mask, rewards and group size, up to 8,192 tokens and with drifts that saturate the value."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    length = draw(st.sampled_from([1, 2, 7, 60, 60, 500, 8192]))
    size, groups = draw(st.integers(2, 4)), 1 if length > 500 else draw(st.integers(1, 3))
    scale, drift = draw(st.sampled_from([0.05, 1.0, 6.0])), draw(st.sampled_from([0.0, 0.5, -2.0]))
    shape = (size * groups, length)
    evidence = torch.randn(shape, generator=generator) * scale + drift
    mask = torch.arange(length) < torch.randint(1, length + 1, (shape[0], 1), generator=generator)
    mask &= torch.rand(shape, generator=generator) > draw(st.sampled_from([0.0, 0.3]))
    reward = st.sampled_from([0.0, 1.0, 0.0, 1.0, 0.25, math.nan])
    return evidence, mask, torch.tensor(draw(st.lists(reward, min_size=shape[0], max_size=shape[0]))), size


@given(
    batches(),
    st.sampled_from([3.0, 0.5, None]),
    st.sampled_from([1.0, 0.1, None]),
    st.booleans(),
    st.sampled_from(["group", "scale", "none"]),
    st.sampled_from(["oppo", "evidence"]),
)
def test_agrees_with_a_plain_float64_loop(batch, clip, alpha, anchor, norm, rule):
    evidence, mask, rewards, size = batch
    credit = token_credit(
        *batch, evidence_clip=clip, prior_alpha=alpha, anchor_direction=anchor, credit_normalization=norm, credit=rule
    )
    assert not credit.advantages[~mask].any()
    for start in range(0, len(rewards), size):
        rows = range(start, start + size)
        outcomes = [None if rewards[i].isnan() else rewards[i].item() for i in rows]
        advantages, values = group_credit(
            [evidence[i][mask[i]].tolist() for i in rows], outcomes, clip, alpha, anchor, norm, rule
        )
        for j, i in enumerate(rows):
            torch.testing.assert_close(credit.advantages[i][mask[i]], torch.tensor(advantages[j]), atol=1e-6, rtol=1e-5)
            if j in values:
                after = credit.values[i, 1:][mask[i]]
                torch.testing.assert_close(torch.cat([credit.values[i, :1], after]), torch.tensor(values[j]))


@given(batches(), st.sampled_from([3.0, None]))
def test_the_papers_identities(batch, clip):
    evidence, *rest = batch
    credit = token_credit(evidence.double(), *rest, evidence_clip=clip)
    raw, value, ratio = credit.raw, credit.values[:, :-1], credit.evidence.exp()
    torch.testing.assert_close(raw.sum(1), credit.values[:, -1] - credit.values[:, 0], atol=1e-9, rtol=0)
    assert (raw.abs() <= (credit.evidence.abs() / 4).clamp(max=1) + 1e-15).all()
    # Written with V, the closed form itself loses digits where 1 − V is rounded away.
    exact = value < 1 - 1e-6
    closed_form = value * (1 - value) * (ratio - 1) / (ratio * value + 1 - value)
    torch.testing.assert_close(raw[exact], closed_form[exact], atol=1e-12, rtol=1e-7)


def test_a_group_worked_by_hand():
    # V_0 = 1/2. The right response goes to 3/4 and stays; the wrong one goes to 1/4 and back.
    evidence = torch.tensor([[1.0, 0.0], [-1.0, 1.0]]) * math.log(3)
    credit = token_credit(evidence, torch.ones(2, 2), torch.tensor([1.0, 0.0]), 2)
    torch.testing.assert_close(credit.values, torch.tensor([[0.5, 0.75, 0.75], [0.5, 0.25, 0.5]]))
    torch.testing.assert_close(credit.advantages, torch.tensor([[5.0, 1.0], [-3.0, -3.0]]) / math.sqrt(11))


@pytest.mark.parametrize("step", [3.0, -3.0])
def test_saturated_credit_keeps_its_digits(step):
    getcontext().prec = 80
    values = [1 / (1 + Decimal(-step * t).exp()) for t in range(26)]
    exact = torch.tensor([float(after - before) for before, after in zip(values, values[1:], strict=False)])
    credit = token_credit(torch.full((2, 25), step), torch.ones(2, 25), torch.tensor([1.0, 0.0]), 2)
    torch.testing.assert_close(credit.raw[0], exact, atol=0, rtol=1e-6)


@pytest.mark.parametrize("reward", [0.0, 1.0, 0.1, -1e6 / 3])
def test_equal_rewards_give_exactly_zero(reward):
    assert not token_credit(torch.randn(7, 9), torch.ones(7, 9), torch.full((7,), reward), 7).advantages.any()


@pytest.mark.parametrize("norm", ["group", "scale"])
def test_rounding_noise_is_not_blown_up(norm):
    noise = torch.randn(4, 200, generator=torch.Generator().manual_seed(0)) * 2e-6
    rewards = torch.tensor([1.0, 0, 0, 1])
    assert not token_credit(noise, torch.ones(4, 200), rewards, 4, credit_normalization=norm).advantages.any()


def test_junk_and_half_precision_give_finite_float32():
    evidence = torch.tensor([[1.0, math.nan, math.inf], [-1.0, 2.0, math.nan]], dtype=torch.bfloat16)
    mask, rewards = torch.tensor([[1, 1, 1], [1, 1, 0]]), torch.tensor([1, 0])
    clean = token_credit(torch.tensor([[1.0, 0, 3], [-1, 2, 0]]), mask, rewards, 2)
    torch.testing.assert_close(token_credit(evidence, mask, rewards, 2).advantages, clean.advantages)


def test_the_prior_counts_successes_not_shaped_rewards():
    successes = torch.tensor([1, 1, 1, math.nan])
    credit = token_credit(
        torch.ones(4, 1), torch.ones(4, 1), torch.tensor([0.1, 0.2, 0.3, 0.4]), 4, successes=successes
    )
    assert credit.values[0, 0] == pytest.approx(4 / 5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"group_size": 3}, "whole groups"),
        ({"mask": torch.ones(4, 2)}, "must both be"),
        ({"rewards": torch.ones(4, 1)}, "one number per response"),
        ({"evidence_clip": 0}, "evidence_clip"),
        ({"prior_alpha": -1}, "prior_alpha"),
        ({"credit_normalization": "batch"}, "credit_normalization"),
    ],
)
def test_bad_arguments_are_named(change, words):
    arguments = {"evidence": torch.ones(4, 3), "mask": torch.ones(4, 3), "rewards": torch.ones(4), "group_size": 2}
    with pytest.raises(ValueError, match=words):
        token_credit(**arguments | change)


def test_concentration_is_the_share_on_the_top_tenth():
    credit = torch.tensor([[-5.0, 3.0] + [1.0] * 18 + [99.0]])
    assert credit_concentration(credit, torch.arange(21)[None] < 20).item() == pytest.approx(8 / 26)


@pytest.mark.slow
def test_imports_without_trl():
    code = "import sys; from oppo_trl import token_credit; sys.exit(len({'trl', 'transformers'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12), st.sampled_from([torch.tensor, lambda x: [*map(str, x)]]))
def test_group_ids_take_rows_in_any_order_and_groups_of_any_size(groups, form):
    generator = torch.Generator().manual_seed(len(groups))
    evidence, rewards = torch.randn(len(groups), 5, generator=generator), torch.rand(len(groups), generator=generator)
    found = token_credit(evidence, torch.ones_like(evidence), rewards, group_ids=form(groups))
    for group in set(groups):
        rows = [i for i, each in enumerate(groups) if each == group]
        advantages, values = group_credit(evidence[rows].tolist(), rewards[rows].tolist())
        torch.testing.assert_close(found.advantages[rows], torch.tensor(advantages), atol=1e-4, rtol=0)
        torch.testing.assert_close(found.values[rows], torch.tensor(list(values.values())), atol=1e-5, rtol=0)


@pytest.mark.parametrize("groups", [{}, {"group_size": 2, "group_ids": [0, 0]}, {"group_ids": [0]}], ids=str)
def test_groups_are_given_in_exactly_one_way(groups):
    with pytest.raises(ValueError, match="group_ids"):
        token_credit(torch.ones(2, 3), torch.ones(2, 3), torch.tensor([0.0, 1.0]), **groups)
