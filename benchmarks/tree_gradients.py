"""Sampled trees on an instance of ``benchmarks.exact_value``, whose true policy gradient is known.

The policy has one logit per inner node.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from benchmarks.exact_value import DEPTH, FIRST_LEAF, Instance
from benchmarks.statistics import gradient_errors
from benchmarks.tree_credit import credit_by_distance, extra_credit
from ttpo_core import Tree, select_branch

MIDPOINT = DEPTH // 2


def true_gradient(instance: Instance) -> np.ndarray:
    reach, gradient = instance.leaves(1), np.zeros(FIRST_LEAF)
    for node, right in reversed(instance.right.items()):
        reach[node] = reach[2 * node] + reach[2 * node + 1]
        gradient[node] = reach[node] * right * (1 - right) * (instance.worth[2 * node + 1] - instance.worth[2 * node])
    return gradient


class SampledTree:
    """Grows one tree per backup rule from the same rollouts.

    :param exact_values: False makes the critic 0, so that advantages are plain returns
    """

    def __init__(
        self,
        instance: Instance,
        rng: np.random.Generator,
        backups: Sequence[str],
        gae_lambda: float,
        exact_values: bool,
    ):
        self.instance, self._rng, self._exact_values = instance, rng, exact_values
        self.trees = {backup: Tree(1.0, gae_lambda, backup) for backup in backups}
        self.leaves: list[int] = []
        self._any_tree = self.trees[backups[0]]
        self.grow(None)

    def grow(self, branch_from: tuple[int, int] | None) -> None:
        depth = 0 if branch_from is None else self._any_tree.depth(*branch_from)
        node = 1 if branch_from is None else self.leaves[branch_from[0]] >> (DEPTH - depth)
        while node < FIRST_LEAF:
            node = 2 * node + (self._rng.random() < self.instance.right[node])
        self.leaves.append(node)
        rewards, values = self.instance.rollout(node, depth)
        for tree in self.trees.values():
            tree.add(rewards, values if self._exact_values else [0.0] * len(values), branch_from=branch_from)

    def search(self) -> None:
        """One round of OPTS, with max backup and a zero baseline."""
        site = select_branch(self.trees["max"])
        if site.score > 0:
            self.grow((site.rollout, site.step))

    def gradient(self, backup: str, weighted: bool = True) -> tuple[np.ndarray, float]:
        """``sum(W * A * grad log pi)`` and ``sum(W)``."""
        tree, gradient, mass = self.trees[backup], np.zeros(FIRST_LEAF), 0.0
        for rollout, leaf in enumerate(self.leaves):
            advantages = tree.advantages(rollout)
            weights = tree.weights(rollout) if weighted else np.ones(len(advantages))
            for steps_left, term in enumerate((weights * advantages)[::-1]):
                node, went_right = divmod(leaf >> steps_left, 2)
                gradient[node] += term * (went_right - self.instance.right[node])
            mass += weights.sum()
        return gradient, mass


def aggregation_errors(instance: Instance, suffixes: Sequence[int], groups: int, trees: int, seed: int) -> np.ndarray:
    """``[suffix count, (unweighted, weighted), (bias, variance, MSE, cosine)]``, by the paper's protocol.

    Each tree branches at its midpoint, and each group of trees gives one estimate, normalised by its weight.
    """
    rng, truth = np.random.default_rng(seed), true_gradient(instance) / DEPTH
    sums, masses = np.zeros((len(suffixes), 2, groups, FIRST_LEAF)), np.zeros((len(suffixes), 2, groups, 1))
    for group, _ in np.ndindex(groups, trees):
        sampled = SampledTree(instance, rng, ["mean"], gae_lambda=1.0, exact_values=False)
        for index, count in enumerate(suffixes):
            while len(sampled.leaves) <= count:
                sampled.grow((0, MIDPOINT))
            for weighted in (0, 1):
                gradient, mass = sampled.gradient("mean", bool(weighted))
                sums[index, weighted, group] += gradient
                masses[index, weighted, group] += mass
    return gradient_errors(sums / masses, truth)


def search_effects(instance: Instance, budgets: Sequence[int], gae_lambda: float, trees: int, seed: int) -> np.ndarray:
    """``[budget, (coverage, bias of mean backup, bias of max backup, the paper's bound)]``, with exact values.

    Coverage is the chance that a tree holds the best leaf. Biases and the bound are relative to the true gradient's
    norm. The trunk alone is unbiased, so the bias is estimated as the mean change that search makes to its gradient.
    """
    rng, best = np.random.default_rng(seed), max(range(FIRST_LEAF, 2 * FIRST_LEAF), key=instance.worth.__getitem__)
    changes, shares = np.zeros((len(budgets), 2, FIRST_LEAF)), np.zeros((len(budgets), 3))
    for _ in range(trees):
        sampled = SampledTree(instance, rng, ["mean", "max"], gae_lambda, exact_values=True)
        trunk, _ = sampled.gradient("mean")
        for index, rounds in enumerate(np.diff([0, *budgets])):
            for _ in range(rounds):
                sampled.search()
            branches = len(sampled.leaves) - 1
            changes[index] += [(sampled.gradient(backup)[0] - trunk) / trees for backup in ("mean", "max")]
            shares[index] += np.array([best in sampled.leaves, branches > 0, 1 - 0.5**branches]) / trees

    coverage, searched, weight_moved = shares.T
    largest_value = max(instance.worth[node] for node in instance.right)
    largest_advantage = (1 + 2 * largest_value) * sum(gae_lambda**step for step in range(DEPTH))
    largest_gradient = DEPTH * largest_advantage * max(max(p, 1 - p) for p in instance.right.values())
    backup_term = np.linalg.norm(changes[:, 1] - changes[:, 0], axis=-1)
    bound = np.minimum(2 * searched * largest_gradient, 2 * weight_moved * largest_gradient + backup_term)
    scale = np.linalg.norm(true_gradient(instance))
    return np.column_stack([coverage, np.linalg.norm(changes, axis=-1) / scale, bound / scale])


def prefix_credit(instance: Instance, budgets: Sequence[int], gae_lambda: float, trees: int, seed: int) -> np.ndarray:
    """``[budget, distance - 1]``: the mean extra credit of max backup on searched trees, with returns as advantages."""
    rng = np.random.default_rng(seed)
    forest = [SampledTree(instance, rng, ["max"], gae_lambda, exact_values=True) for _ in range(trees)]
    for sampled, _ in product(forest, range(budgets[-1])):
        sampled.search()
    credits = ((extra_credit(each.trees["max"], gae_lambda, 1 + budget) for each in forest) for budget in budgets)
    return np.array([credit_by_distance(at_budget, range(1, DEPTH)) for at_budget in credits])
