import numpy as np
import torch as th

from benchmarks.exact_value import FIRST_LEAF, Instance
from benchmarks.tree_credit import credit_by_distance, extra_credit
from benchmarks.tree_gradients import aggregation_errors, search_effects, true_gradient
from ttpo_core import Tree


def test_the_true_gradient_is_autograds():
    instance = Instance(3)
    logits = th.tensor([0.5, *instance.right.values()], dtype=th.float64).logit().requires_grad_()

    def value(node):
        if node >= FIRST_LEAF:
            return instance.worth[node]
        return logits[node].sigmoid() * value(2 * node + 1) + (-logits[node]).sigmoid() * value(2 * node)

    value(1).backward()
    np.testing.assert_allclose(true_gradient(instance), logits.grad, atol=1e-12)


def test_only_the_weighted_estimate_converges_to_the_true_gradient():
    (plain, weighted), (naive, ttpg) = aggregation_errors(Instance(0), [0, 3], groups=4, trees=500, seed=0)
    np.testing.assert_array_equal(plain, weighted)
    assert ttpg[0] < 0.25 < naive[0]


def test_search_buys_coverage_with_bias_inside_the_bound():
    instance = Instance(0)
    unsearched, searched = search_effects(instance, [0, 3], 0.95, trees=400, seed=0)
    best_leaf = next(leaf for leaf, worth in instance.worth.items() if worth == 1)
    np.testing.assert_allclose(unsearched, [instance.leaves(1)[best_leaf], 0, 0, 0], atol=0.04)
    assert searched[0] > unsearched[0]
    assert 0 < searched[2] < searched[3]


def test_max_backups_extra_credit_is_half_the_gap_between_two_siblings_and_decays():
    tree = Tree(gamma=1.0)
    tree.add([0, 0, 0, 0], [0.3, 0.9, 0.2, 0.7])
    tree.add([1], [0.7], branch_from=(0, 3))
    credit = extra_credit(tree, gae_lambda=0.5)
    np.testing.assert_allclose(credit, [[3, 2, 1], [0.5 / 8, 0.5 / 4, 0.5 / 2]])
    np.testing.assert_allclose(credit_by_distance([credit], [1, 4, 8]), [0.25, 0.09375, np.nan])
