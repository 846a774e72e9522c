"""The expected gradient of ``credit="siblings"`` on the instances of ``benchmarks.exact_value``, by enumeration."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from math import prod

import numpy as np

from benchmarks.exact_value import DEPTH, FIRST_LEAF, Instance
from benchmarks.tree_gradients import true_gradient
from ttpo_core.siblings import Branch, fork_budgets, fork_step, left_out_advantages, valued_by_leaves

Outcome = tuple[float, list[int], list[Branch]]
"""A tree that can grow: its chance, its leaves and its rollouts."""


def entropies(instance: Instance, leaf: int) -> list[float]:
    chances = [instance.right[leaf >> (DEPTH - step)] for step in range(DEPTH)]
    return [-p * np.log(p) - (1 - p) * np.log(1 - p) for p in chances]


def _outcomes(instance: Instance, forks: tuple[int, ...]) -> Iterator[Outcome]:
    """:param forks: for each leaf, the step at which a response that ends there gets its branch. 0 for none."""
    for (leaf, chance), step in zip(instance.leaves(1).items(), forks, strict=True):
        trunk: Branch = (None, DEPTH, instance.worth[leaf])
        if not step:
            yield chance, [leaf], [trunk]
        for other, move in instance.leaves(leaf >> (DEPTH - step)).items() if step else ():
            yield chance * move, [leaf, other], [trunk, ((0, step), DEPTH - step, instance.worth[other])]


def _gradient(instance: Instance, leaves: list[int], rollouts: list[Branch], baseline: float) -> np.ndarray:
    tree, gradient = valued_by_leaves(rollouts, baseline), np.zeros(FIRST_LEAF)
    for rollout, (leaf, advantages) in enumerate(zip(leaves, left_out_advantages(tree), strict=True)):
        for steps_left, term in enumerate((tree.weights(rollout) * advantages)[::-1]):
            node, went_right = divmod(leaf >> steps_left, 2)
            gradient[node] += term * (went_right - instance.right[node])
    return gradient


def expected_gradient(instance: Instance, rollouts: int, branches: int) -> np.ndarray:
    """The expected sum over a group's trees, divided by their expected number."""
    chances, planned = instance.leaves(1), rollouts - branches
    plain = list(_outcomes(instance, (0,) * len(chances)))
    if not branches:  # The others are independent of a tree and enter linearly, so their mean can stand in for them.
        rest = (rollouts - 1) * sum(chance * instance.worth[leaf] for leaf, chance in chances.items())
        terms = [p * _gradient(instance, own, tree, (rest + tree[0][2]) / rollouts) for p, own, tree in plain]
        return np.sum(terms, axis=0)

    @cache
    def means(forks: tuple[int, ...]) -> tuple[float, float, np.ndarray, np.ndarray]:
        """Of a tree: its worth, its chance of no fork, and its gradient at the baselines 0 and 1."""
        outcomes = list(_outcomes(instance, forks))
        at = [np.sum([p * _gradient(instance, own, tree, b) for p, own, tree in outcomes], axis=0) for b in (0, 1)]
        worth = sum(p * np.mean([each[2] for each in tree]) for p, _, tree in outcomes)
        return float(worth), sum(p for p, own, _ in outcomes if len(own) == 1), at[0], at[1]

    of_leaf = {leaf: entropies(instance, leaf) for leaf in chances}
    alone = {own[0]: [_gradient(instance, own, tree, b) for b in (0, 1)] for _, own, tree in plain}
    total, count, spare = np.zeros(FIRST_LEAF), 0.0, means((0,) * len(chances))[2:]
    # Once the trees that never branch are given, the others are independent of each other.
    for given in product(chances, repeat=planned - branches):
        budgets = fork_budgets(branches, float(np.mean([sum(of_leaf[leaf]) for leaf in given])))
        trees = [means(tuple(fork_step(each, budget) or 0 for each in of_leaf.values())) for budget in budgets]
        trees += [(instance.worth[leaf], 0.0, alone[leaf][0], alone[leaf][1]) for leaf in given]
        chance, worths = prod(chances[leaf] for leaf in given), sum(tree[0] for tree in trees)
        for worth, unforked, at_0, at_1 in trees:
            total += chance * (at_0 + (at_1 - at_0) * (worths - worth) / (planned - 1))
            total += chance * unforked * (spare[0] + (spare[1] - spare[0]) * worths / planned)
            count += chance * (1 + unforked)
    return total / count


def along_and_across(instance: Instance, rollouts: int, branches: int) -> tuple[float, float]:
    """The expected gradient's part along the true one and the length of the rest, both as shares of the true one."""
    truth, gradient = true_gradient(instance), expected_gradient(instance, rollouts, branches)
    along = gradient @ truth / (truth @ truth)
    return float(along), float(np.linalg.norm(gradient - along * truth) / np.linalg.norm(truth))
