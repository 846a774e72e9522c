import itertools
import math

import numpy as np
import pytest

from llm_ttpo.search.metrics import cons_at_k, majority, mean_with_interval, pass_at_k


@pytest.mark.parametrize("rewards", [[0] * 5, [1] * 5, [0, 1, 0, 0, 1, 0], [0.3, -2, 0.3, 5, 0], [1]])
def test_pass_at_k_is_the_mean_best_reward_over_all_subsets(rewards):
    for k in range(1, len(rewards) + 1):
        expected = np.mean([max(subset) for subset in itertools.combinations(rewards, k)])
        assert pass_at_k(rewards, k) == pytest.approx(expected, abs=1e-12)


def test_pass_at_k_is_unbiased():
    n, k, p = 40, 8, 0.05
    chances = [math.comb(n, c) * p**c * (1 - p) ** (n - c) for c in range(n + 1)]
    estimates = [pass_at_k([1] * c + [0] * (n - c), k) for c in range(n + 1)]
    assert np.dot(chances, estimates) == pytest.approx(1 - (1 - p) ** k)


@pytest.mark.parametrize("k", [0, 4])
def test_k_must_be_within_the_samples(k):
    with pytest.raises(ValueError, match=f"k={k} cannot be estimated from 3"):
        pass_at_k([0, 1, 0], k)


@pytest.mark.parametrize(
    "groups, winner",
    [(["a", "b", "b"], 1), (["b", "a", "a", "b"], 0), ([None, None, 0], 2), ([None, None], 0)],
)
def test_the_majority_ignores_missing_answers_and_gives_ties_to_the_first(groups, winner):
    assert majority(groups) == winner


def test_cons_at_k_is_unbiased():
    # With two answers, a vote of 3 is right with chance 3 p^2 (1 - p) + p^3.
    p, expected = 0.7, 0.0
    for draws in itertools.product([0, 1], repeat=7):
        expected += p ** sum(draws) * (1 - p) ** (7 - sum(draws)) * cons_at_k(draws, draws, 3)
    assert expected == pytest.approx(3 * p**2 * (1 - p) + p**3)


@pytest.mark.parametrize("right", [0, 7, 30])
def test_the_interval_for_one_benchmark_is_agresti_coull(right):
    z = 1.959964
    centre = (right + z**2 / 2) / (30 + z**2)
    margin = z * math.sqrt(centre * (1 - centre) / (30 + z**2))
    estimate = mean_with_interval([[1] * right + [0] * (30 - right)])
    assert estimate == pytest.approx((right / 30, max(0, centre - margin), min(1, centre + margin)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["macro", "fractions", "paired"])
def test_intervals_cover_the_truth_about_95_times_in_100(kind):
    rng = np.random.default_rng(0)
    draw, truth, bounds = {
        "macro": (lambda: [rng.random(n) < p for n, p in ((500, 0.8), (30, 0.1), (30, 0.2))], 1.1 / 3, (0, 1)),
        "fractions": (lambda: [rng.beta(0.3, 0.9, 100)], 0.25, (0, 1)),
        "paired": (lambda: [rng.choice([-1, 0, 1], 200, p=[0.05, 0.85, 0.1])], 0.05, (-1, 1)),
    }[kind]
    estimates = [mean_with_interval(draw(), bounds) for _ in range(1000)]
    assert 0.935 < np.mean([estimate.low <= truth <= estimate.high for estimate in estimates]) < 0.985
