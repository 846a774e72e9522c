"""Values from a tree's own leaves, against sums by hand and exact enumeration."""

import numpy as np
import pytest

from benchmarks.exact_value import Instance
from benchmarks.sibling_bias import expected_gradient, least_sure, midpoint, nowhere
from benchmarks.tree_gradients import true_gradient
from ttpo_core.siblings import leaf_weights, valued_by_leaves, weighted_spread

# A trunk of 4 steps that fails, a branch from its step 1 that succeeds, and one from that branch's step 1 that fails.
NESTED = [(None, 4, 0.0), ((0, 1), 3, 1.0), ((1, 1), 2, 0.0)]


def test_a_step_is_judged_by_the_forks_around_it():
    assert leaf_weights(NESTED).tolist() == [0.5, 0.25, 0.25]
    tree = valued_by_leaves(NESTED, root_value=0.1)  # The first fork is worth 0.25, and the second 0.5.
    assert tree.advantages(0) == pytest.approx([0.15, -0.25, -0.25, -0.25])
    assert tree.advantages(1) == pytest.approx([0.25, 0.5, 0.5])
    assert tree.advantages(2) == pytest.approx([-0.5, -0.5])


@pytest.mark.parametrize("seed", range(3))
def test_a_fork_that_is_fixed_in_advance_only_rescales_each_states_gradient(seed):
    instance = Instance(seed)
    truth = true_gradient(instance)
    assert expected_gradient(instance, [nowhere] * 8) == pytest.approx(truth * 7 / 8)
    # Each response is part of its own baseline: one of 4 trees before the fork, and one of 2 siblings after it.
    scales = np.where(np.arange(len(truth)) < 4, 3 / 4, 1 / 2)
    assert expected_gradient(instance, [midpoint] * 4) == pytest.approx(truth * scales)


def test_a_fork_at_the_highest_entropy_does_more_than_rescale():
    instance = Instance(0)
    ratios = expected_gradient(instance, [least_sure] * 4)[1:] / true_gradient(instance)[1:]
    assert ratios.min() < 0.49 or ratios.max() > 0.76


def test_equal_weights_give_the_usual_spread():
    rewards = np.array([0.0, 1.0, 0.25, 3.0])
    assert weighted_spread(rewards, np.full(4, 0.5)) == pytest.approx(rewards.std(ddof=1))
