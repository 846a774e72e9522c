"""The paper's exact-value experiment, through the real core. ``benchmarks.small_mdp`` publishes it.

On 32 binary trees of depth 4 with exact values, enumerate every outcome of OPTS for every budget up to 15.
"""

import random
from collections import defaultdict
from functools import cache

import numpy as np

from ttpo_core import Tree, select_branch

DEPTH, MAX_BUDGET, INSTANCES = 4, 15, 32
LAMBDAS = (0.0, 0.3, 0.6, 0.95)
GUIDANCES = ("reward", "value")
FIRST_LEAF = 2**DEPTH  # Nodes are numbered as in a heap: the root is 1, and node n has children 2n and 2n + 1.


class Instance:
    """One environment with its fixed policy."""

    def __init__(self, seed: int):
        rewards = [leaf / (FIRST_LEAF - 1) for leaf in range(FIRST_LEAF)]
        random.Random(seed).shuffle(rewards)
        policy_rng = random.Random(1_000_000 + seed)
        self.right = {node: policy_rng.choice([1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4]) for node in range(1, FIRST_LEAF)}
        self.worth = dict(enumerate(rewards, FIRST_LEAF))  # a leaf's reward, or an inner node's value
        for node, right in reversed(self.right.items()):
            self.worth[node] = (1 - right) * self.worth[2 * node] + right * self.worth[2 * node + 1]

    def leaves(self, node: int) -> dict[int, float]:
        """The chance that the policy reaches each leaf from a node."""
        if node >= FIRST_LEAF:
            return {node: 1.0}
        moves = {2 * node: 1 - self.right[node], 2 * node + 1: self.right[node]}
        return {leaf: move * chance for child, move in moves.items() for leaf, chance in self.leaves(child).items()}

    def rollout(self, leaf: int, depth: int = 0) -> tuple[list[float], list[float]]:
        """The rewards and values on the way to a leaf, from the given depth on."""
        values = [self.worth[leaf >> (DEPTH - level)] for level in range(depth, DEPTH)]
        return [0.0] * (len(values) - 1) + [self.worth[leaf]], values


def expected_returns(instance: Instance, guidance: str, gae_lambda: float) -> np.ndarray:
    """``[budget, 2]``: the greedy path's expected full-reward lambda-return, and its expected true return.

    With max backup a rollout that has left the greedy path never returns to it, and the path's advantages don't
    depend on it. So a tree's future depends only on its greedy leaf, and the search is a Markov chain on leaves.
    """

    def chain(leaf: int, guidance: str) -> Tree:
        tree = Tree(1.0, gae_lambda, "max", guidance)
        tree.add(*instance.rollout(leaf))
        return tree

    @cache
    def expand(leaf: int) -> dict[int, float]:
        site = select_branch(chain(leaf, guidance))
        if site.score <= 0:
            return {leaf: 1.0}
        outcomes: dict[int, float] = defaultdict(float)
        for new_leaf, chance in instance.leaves(leaf >> (DEPTH - site.step)).items():
            tree = chain(leaf, guidance)
            tree.add(*instance.rollout(new_leaf, site.step), branch_from=(0, site.step))
            outcomes[(leaf, new_leaf)[tree.greedy_path()[-1][0]]] += chance
        return outcomes

    chances = instance.leaves(1)
    scores = {leaf: np.array([chain(leaf, "reward").returns(0)[0], instance.worth[leaf]]) for leaf in chances}
    results = []
    for _ in range(MAX_BUDGET + 1):
        results.append(sum(chance * scores[leaf] for leaf, chance in chances.items()))
        following: dict[int, float] = defaultdict(float)
        for leaf, chance in chances.items():
            for new_leaf, move in expand(leaf).items():
                following[new_leaf] += chance * move
        chances = following
    return np.array(results)


def gains(guidance: str, gae_lambda: float) -> np.ndarray:
    """``[instance, budget, 2]``: the gain over budget 0 in the two returns."""
    returns = np.array([expected_returns(Instance(seed), guidance, gae_lambda) for seed in range(INSTANCES)])
    return returns - returns[:, :1]
