from itertools import combinations

import numpy as np
import pytest

from oppo_trl.evaluation.statistics import mean_score, paired_difference, pass_at_k, reported_ks

Z = 1.959964


def test_pass_at_k_equals_enumerating_every_subset():
    for n in range(1, 11):
        for correct in range(n + 1):
            outcomes = [True] * correct + [False] * (n - correct)
            for k in range(1, n + 1):
                solved = [any(subset) for subset in combinations(outcomes, k)]
                assert pass_at_k(n, correct, k) == pytest.approx(sum(solved) / len(solved), abs=1e-12)


def test_pass_at_k_does_not_overflow():
    assert pass_at_k(4096, 1, 2048) == 0.5


def test_reported_ks():
    assert [reported_ks(n) for n in (1, 6, 16)] == [[1], [1, 2, 4, 6], [1, 2, 4, 8, 16]]


def test_one_sample_a_problem_gives_the_agresti_coull_interval():
    centre = (9 + Z**2 / 2) / (30 + Z**2)
    margin = Z * (centre * (1 - centre) / (30 + Z**2)) ** 0.5
    estimate = mean_score([1.0] * 9 + [0.0] * 21)
    assert (estimate.value, estimate.low, estimate.high) == pytest.approx((0.3, centre - margin, centre + margin))


def test_one_sample_a_problem_gives_the_agresti_min_interval():
    gained, lost, n = 7 + 0.5, 2 + 0.5, 30 + 2
    centre, margin = (gained - lost) / n, Z * (gained + lost - (gained - lost) ** 2 / n) ** 0.5 / n
    estimate = paired_difference([0] * 7 + [1] * 2 + [1] * 21, [1] * 7 + [0] * 2 + [1] * 21)
    assert (estimate.value, estimate.low, estimate.high) == pytest.approx((5 / 30, centre - margin, centre + margin))


def test_no_success_in_thirty_is_not_certainty():
    estimate = mean_score([0.0] * 30)
    assert estimate.value == estimate.low == 0 and 0.1 < estimate.high < 0.15


def test_sizes_weight_the_mean():
    assert mean_score([1.0, 0.0], sizes=[3, 1]).value == 0.75


@pytest.mark.parametrize("samples", [1, 16])
@pytest.mark.parametrize("shape", [(0.05, 1.0), (0.2, 0.4), (2.0, 2.0), (2.0, 0.1)])
def test_intervals_cover_the_truth_with_thirty_problems(shape, samples):
    """Success rates follow a Beta distribution. The second model half-learns a random tenth of the problems."""
    random = np.random.default_rng(0)
    truth = shape[0] / sum(shape)
    covered = []
    for _ in range(1000):
        rates = random.beta(*shape, 30)
        improved = rates + (random.random(30) < 0.1) * (1 - rates) / 2
        before, after = (random.binomial(samples, rate) / samples for rate in (rates, improved))
        single, paired = mean_score(before), paired_difference(before, after)
        covered.append((single.low <= truth <= single.high, paired.low <= 0.05 * (1 - truth) <= paired.high))
    print(shape, samples, np.mean(covered, axis=0))
    assert np.mean(covered, axis=0).min() > 0.935
