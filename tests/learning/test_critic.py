import itertools
import json
import math
from types import SimpleNamespace

import pytest
import torch

from oppo_trl.critic import ValueCredit, bayes_values
from oppo_trl.rules import Outcomes

G = 8
NAN = math.nan


def new_rule():
    return ValueCredit(SimpleNamespace(prior_alpha=1.0))


def outcomes_of(successes, size=G, penalty=0.0, scaled=True):
    successes = torch.as_tensor(successes, dtype=torch.float32)
    rewards = successes - torch.as_tensor(penalty)
    groups = rewards.view(-1, size)
    centred = (groups - groups.nanmean(1, keepdim=True)).nan_to_num()
    scale = centred.std(1, keepdim=True) + 1e-4 if scaled else 1
    return Outcomes(rewards, successes, (centred / scale).flatten(), size)


def coin_flips(seed, groups=16, steps=2, size=G):
    """Each step is right half of the time, and a perfect oracle says which. Two idle tokens follow."""
    right = torch.rand(groups * size, steps, generator=torch.Generator().manual_seed(seed)) < 0.5
    evidence = torch.cat([torch.where(right, math.log(2), -30.0), torch.zeros(len(right), 2)], dim=1)
    return evidence, torch.ones_like(evidence, dtype=torch.bool), outcomes_of(right.all(1), size)


def trusting_rule():
    rule = new_rule()
    rule.observe(*coin_flips(0))
    assert rule.trust == 1
    return rule


def test_values_follow_the_capped_recursion_over_8192_tokens():
    torch.manual_seed(0)
    evidence, prior = torch.randn(3, 8192, dtype=torch.float64) * 0.3, torch.tensor([0.1, 0.5, 0.9]).double()
    for row, value, found in zip(evidence.tolist(), prior.tolist(), bayes_values(evidence, prior), strict=True):
        expected = list(itertools.accumulate(row, lambda v, e: min(1, v * math.exp(e)), initial=value))
        assert 1 in expected
        assert found.tolist() == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("scaled", [True, False])
def test_without_trust_it_is_grpo_exactly(scaled):
    torch.manual_seed(0)
    outcomes = outcomes_of(torch.rand(32) < 0.3, penalty=torch.rand(32) / 2, scaled=scaled)
    evidence, mask = torch.randn(32, 9) * 5, torch.rand(32, 9) < 0.8
    assert torch.equal(new_rule()(evidence, mask, outcomes).advantages, outcomes.advantages[:, None] * mask)


def test_a_perfect_oracle_leaves_each_token_its_own_step():
    # V_0 = 1/2. The first response goes to 1 at its second token, the other to 0 at its first. The gap is 1.
    evidence = torch.tensor([[0, math.log(2), 0], [-50, 0, 0]])
    credit = trusting_rule()(evidence, torch.ones(2, 3), outcomes_of([1, 0], size=2, scaled=False))
    torch.testing.assert_close(credit.values, torch.tensor([[0.5, 0.5, 1, 1], [0.5, 0, 0, 0]]))
    torch.testing.assert_close(credit.advantages, torch.tensor([[0, 0.25, 0], [-0.25, 0, 0]]))


def test_what_the_oracle_leaves_unexplained_stays_on_every_token():
    outcomes = outcomes_of([1, 0, 0, 1, 0, 0, 0, 0])
    credit = trusting_rule()(torch.zeros(G, 8192), torch.ones(G, 8192), outcomes)
    torch.testing.assert_close(credit.advantages, outcomes.advantages[:, None].expand(G, 8192))


def test_with_a_true_prior_the_gradient_keeps_its_direction_and_loses_variance():
    size = 128  # in a small group the prior is too high for a hard problem, and the cap then slights the last steps
    evidence, mask, outcomes = coin_flips(1, groups=300, steps=3, size=size)
    score = torch.where(evidence[:, :3] > 0, 0.5, -0.5)  # d log π / d logit, for each step's own logit
    grpo, value = (
        (rule(evidence, mask, outcomes).advantages[:, :3] * score).view(-1, size, 3).mean(1)
        for rule in (new_rule(), trusting_rule())
    )
    # The three steps matter equally, so the true gradient points along (1, 1, 1).
    assert torch.cosine_similarity(value.mean(0), torch.ones(3), dim=0) > 0.995
    assert value.var(0).sum() / value.mean(0).square().sum() < grpo.var(0).sum() / grpo.mean(0).square().sum()


def test_all_wrong_groups_get_credit_only_from_a_trusted_oracle():
    outcomes = outcomes_of([0, 0, 1, 1, 1, 0], size=2)
    evidence, mask = torch.tensor([[0.5, -30.0], [-30.0, 0.0]]).repeat(3, 1), torch.ones(6, 2)
    assert new_rule().live(outcomes).tolist() == [False, False, False, False, True, True]
    rule = trusting_rule()
    assert rule.live(outcomes).tolist() == [True, True, False, False, True, True]
    advantages = rule(evidence, mask, outcomes).advantages
    assert advantages[0, 0] > 0 > max(advantages[0, 1], advantages[1, 0])
    assert not advantages[2:4].any()


def test_trust_lapses_when_no_success_is_left_to_test_it_on():
    rule, outcomes = trusting_rule(), outcomes_of([0] * G)
    for _ in range(60):
        rule.observe(torch.randn(G, 4), torch.ones(G, 4), outcomes)
    assert not rule.live(outcomes).any()


USELESS = {
    "silent": lambda evidence, successes: torch.zeros_like(evidence),
    "inverted": lambda evidence, successes: torch.where(evidence > 0, -30.0, evidence.sign() * -math.log(2)),
    "about another problem": lambda evidence, successes: evidence.roll(G, dims=0),
    "praises everything": lambda evidence, successes: torch.ones_like(evidence),
    "noise": lambda evidence, successes: torch.randn_like(evidence),
    "knows only at the end": lambda evidence, successes: torch.outer(60 * successes - 30, torch.eye(4)[-1]),
}


@pytest.mark.parametrize("oracle", USELESS)
def test_a_useless_oracle_earns_no_trust_and_loses_what_it_had(oracle):
    torch.manual_seed(0)
    fresh, once_trusted = new_rule(), trusting_rule()
    for seed in range(20):
        evidence, mask, outcomes = coin_flips(seed)
        for rule in (fresh, once_trusted):
            rule.observe(USELESS[oracle](evidence, outcomes.successes), mask, outcomes)
        assert fresh.trust == 0 or seed < 3
    assert once_trusted.trust == 0


def test_masked_tokens_change_nothing_wherever_they_stand():
    evidence, mask, outcomes = coin_flips(2)
    places = [0, 5, 6, 7]
    spread, holes = torch.full((len(mask), 20), NAN), torch.zeros(len(mask), 20, dtype=torch.bool)
    spread[:, places], holes[:, places] = evidence, True
    plain, masked = trusting_rule(), trusting_rule()
    plain.observe(evidence, mask, outcomes)
    masked.observe(spread, holes, outcomes)
    assert masked.state_dict() == pytest.approx(plain.state_dict())
    advantages = masked(spread, holes, outcomes).advantages
    torch.testing.assert_close(advantages[:, places], plain(evidence, mask, outcomes).advantages)
    assert not advantages[~holes].any()


def test_a_response_without_a_reward_leaves_its_group():
    rule, evidence = trusting_rule(), torch.tensor([[0.3, 0.2], [-2.0, 0.1], [5.0, -1.0]])
    with_none = rule(evidence, torch.ones(3, 2), outcomes_of([1, 0, NAN], size=3, scaled=False)).advantages
    without = rule(evidence[:2], torch.ones(2, 2), outcomes_of([1, 0], size=2, scaled=False)).advantages
    torch.testing.assert_close(with_none, torch.cat([without, torch.zeros(1, 2)]))


def test_groups_are_independent_and_state_survives_json():
    evidence, mask, outcomes = coin_flips(3)
    rule, restored = trusting_rule(), new_rule()
    restored.load_state_dict(json.loads(json.dumps(rule.state_dict())))
    whole = rule(evidence, mask, outcomes).advantages
    for rows in torch.arange(len(mask)).split(G):
        alone = restored(evidence[rows], mask[rows], outcomes_of(outcomes.successes[rows])).advantages
        torch.testing.assert_close(alone, whole[rows])


def test_extreme_evidence_in_half_precision_gives_bounded_credit():
    evidence = torch.tensor([[math.inf, 6e4, -6e4], [-math.inf, NAN, 6e4]], dtype=torch.float16)
    credit = trusting_rule()(evidence, torch.ones(2, 3), outcomes_of([1, 0], size=2, scaled=False))
    assert credit.advantages.dtype == torch.float32
    assert credit.advantages.abs().max() <= 2
