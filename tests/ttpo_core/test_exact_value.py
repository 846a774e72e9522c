"""The paper's exact-value experiment, against figures computed independently in rational arithmetic."""

from functools import cache

import numpy as np
import pytest

from benchmarks import exact_value
from ttpo_core import Rollout, SearchSettings, search

gains = cache(exact_value.gains)


@pytest.mark.parametrize("guidance", exact_value.GUIDANCES)
def test_every_adjacent_budget_improves_both_returns(guidance):
    steps = np.diff([gains(guidance, gae_lambda) for gae_lambda in exact_value.LAMBDAS], axis=2)
    assert (steps > 1e-13).sum(axis=(0, 1, 2)).tolist() == [1920, 1920]


@pytest.mark.parametrize(
    ("guidance", "gae_lambda", "expected"),
    [
        ("reward", 0.0, [[0.024038, 0.126276], [0.039882, 0.255849], [0.048288, 0.356377]]),
        ("reward", 0.95, [[0.140149, 0.156428], [0.227161, 0.254160], [0.260202, 0.291792]]),
        ("value", 0.0, [[0.028404, 0.096595], [0.047704, 0.194309], [0.058708, 0.263989]]),
        ("value", 0.95, [[0.099544, 0.106903], [0.164318, 0.176689], [0.194559, 0.209332]]),
    ],
)
def test_mean_gains(guidance, gae_lambda, expected):
    np.testing.assert_allclose(gains(guidance, gae_lambda)[:, [1, 3, 15]].mean(axis=0), expected, atol=6e-7)


@pytest.mark.parametrize("guidance", exact_value.GUIDANCES)
@pytest.mark.parametrize("gae_lambda", [0.0, 0.95])
def test_whole_trees_grown_by_the_search_rounds_give_the_same_expectation(guidance, gae_lambda):
    """The experiment keeps only each tree's greedy leaf. Here nothing is merged, for up to two expansions."""
    instance, budget = exact_value.Instance(0), 2
    settings = SearchSettings(gamma=1, gae_lambda=gae_lambda, guidance=guidance, max_searches=budget)

    class Undecided(Exception):
        pass

    def expected_return(leaves):
        script = iter(leaves)

        def roll_out(starts):
            (start,) = starts
            if start.tree > 0:
                return [Rollout([0], [0])]
            depth = 0 if start.branch_from is None else depths[start.branch_from[0]] + start.branch_from[1]
            depths.append(depth)
            if (leaf := next(script, None)) is None:
                raise Undecided(leaves[start.branch_from[0]] >> (exact_value.DEPTH - depth) if leaves else 1)
            return [Rollout(*instance.rollout(leaf, depth))]

        depths = []
        try:
            tree = search(roll_out, settings, 1, budget + 1)[0]
        except Undecided as stop:
            outcomes = instance.leaves(stop.args[0])
            return sum(chance * expected_return([*leaves, leaf]) for leaf, chance in outcomes.items())
        return instance.worth[leaves[tree.greedy_path()[-1][0]]]

    assert expected_return([]) == pytest.approx(exact_value.expected_returns(instance, guidance, gae_lambda)[budget, 1])
