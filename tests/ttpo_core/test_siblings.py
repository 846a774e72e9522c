"""Values from a tree's own leaves, against sums by hand and exact enumeration."""

import numpy as np
import pytest

from benchmarks.exact_value import Instance
from benchmarks.sibling_bias import expected_gradient
from benchmarks.tree_gradients import true_gradient
from ttpo_core.siblings import fork_step, leaf_weights, left_out_advantages, valued_by_leaves, weighted_spread

# A trunk of 4 steps that fails, a branch from its step 1 that succeeds, and one from that branch's step 1 that fails.
NESTED = [(None, 4, 0.0), ((0, 1), 3, 1.0), ((1, 1), 2, 0.0)]


def test_a_step_is_judged_by_the_forks_around_it():
    assert leaf_weights(NESTED).tolist() == [0.5, 0.25, 0.25]
    tree = valued_by_leaves(NESTED, root_value=0.1)  # The first fork is worth 0.25, and the second 0.5.
    assert tree.advantages(0) == pytest.approx([0.15, -0.25, -0.25, -0.25])
    assert tree.advantages(1) == pytest.approx([0.25, 0.5, 0.5])
    assert tree.advantages(2) == pytest.approx([-0.5, -0.5])


def test_a_child_of_a_fork_is_judged_by_its_siblings_alone():
    first, second, third = left_out_advantages(valued_by_leaves(NESTED, root_value=0.1))
    assert [*first, *second, *third] == pytest.approx([0.15, -0.5, -0.5, -0.5, 0.5, 1, 1, -1, -1])
    triplets = valued_by_leaves([(None, 2, 0.0), ((0, 1), 1, 1.0), ((0, 1), 1, 0.5)], root_value=0.0)
    assert [each[-1] for each in left_out_advantages(triplets)] == pytest.approx([-0.75, 0.75, 0])


@pytest.mark.parametrize("seed", range(3))
def test_with_branches_the_expected_gradient_is_the_true_one(seed):
    instance = Instance(seed)
    truth = true_gradient(instance)
    assert expected_gradient(instance, 8, 0) == pytest.approx(truth * 7 / 8)
    assert expected_gradient(instance, 8, 3) == pytest.approx(truth, abs=1e-12)
    assert expected_gradient(instance, 4, 1) == pytest.approx(truth, abs=1e-12)


def test_the_fork_is_where_the_entropy_passes_the_budget():
    assert [fork_step([0.5, 0.0, 1.0, 0.0], budget) for budget in (0.2, 0.5, 1.4, 1.5)] == [0, 2, 2, None]


def test_equal_weights_give_the_usual_spread():
    rewards = np.array([0.0, 1.0, 0.25, 3.0])
    assert weighted_spread(rewards, np.full(4, 0.5)) == pytest.approx(rewards.std(ddof=1))
