"""Values without a critic: a tree's own leaves value its states. Rewards come at the last step, undiscounted."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ttpo_core.tree import State, Tree

Branch = tuple[State | None, int, float]
"""A rollout: the state that it left from, or None for the first; its number of steps; its reward."""


def _grown(rollouts: Sequence[Branch], values: Sequence[np.ndarray] | None = None) -> Tree:
    tree = Tree(gamma=1.0, gae_lambda=1.0, backup="mean")
    for index, (origin, steps, reward) in enumerate(rollouts):
        rewards = np.zeros(steps)
        rewards[-1] = reward
        tree.add(rewards, np.zeros(steps) if values is None else values[index], branch_from=origin)
    return tree


def leaf_weights(rollouts: Sequence[Branch]) -> np.ndarray:
    """The branch weight of each rollout's last step. They add up to 1."""
    tree = _grown(rollouts)
    return np.array([tree.weights(index)[-1] for index in range(len(tree))])


def valued_by_leaves(rollouts: Sequence[Branch], root_value: float) -> Tree:
    """The tree in which a fork is worth the weighted mean reward of the leaves below it.

    Nothing is known of the states up to the next fork, so they keep that value. TreeGAE then gives each step between
    two forks the difference of their values, and each step after the last fork its reward less that fork's value.

    :param root_value: of the states before the first fork, such as the mean over all trees of a prompt
    """
    plain = _grown(rollouts)  # With values of 0, an advantage is the weighted mean reward below its step.
    siblings: dict[State, list[float]] = {}
    for index in range(1, len(plain)):
        fork = plain.origin(index)
        assert fork is not None
        siblings.setdefault(fork, [plain.advantages(fork[0])[fork[1]]]).append(plain.advantages(index)[0])
    values: list[np.ndarray] = []
    for index, (_, steps, _) in enumerate(rollouts):
        origin = plain.origin(index)
        values.append(np.full(steps, root_value if origin is None else values[origin[0]][origin[1]], float))
        for step in sorted(step for rollout, step in siblings if rollout == index and step):
            values[index][step:] = np.mean(siblings[index, step])
    return _grown(rollouts, values)


def left_out_advantages(tree: Tree) -> list[np.ndarray]:
    """Of a tree from `valued_by_leaves`, with each child of a fork left out of its own baseline.

    Against the mean of all its ``k`` siblings and itself, an advantage is ``k / (k + 1)`` of that against them alone.
    """
    siblings = Counter(tree.origin(index) for index in range(1, len(tree)))
    factors = [np.ones(len(tree.rewards(index))) for index in range(len(tree))]
    for index in range(len(tree)):
        if (origin := tree.origin(index)) is not None:
            factors[index][:] = 1 + 1 / siblings[origin]
        for step in sorted(fork[1] for fork in siblings if fork is not None and fork[0] == index):
            factors[index][step:] = 1 + 1 / siblings[index, step]
    return [factor * tree.advantages(index) for index, factor in enumerate(factors)]


def fork_step(entropies: Sequence[float], budget: float) -> int | None:
    """The step at which the entropy so far passes the budget, if it does.

    An unsure step is thus a likely fork. Nothing from that step on plays a part, so what follows is a fair sample.
    """
    step = int(np.searchsorted(np.cumsum(entropies), budget, side="right"))
    return step if step < len(entropies) else None


def fork_budgets(branches: int, usual_entropy: float) -> list[float]:
    """Evenly spaced within the total entropy of a usual response."""
    return [usual_entropy * (number + 1) / (branches + 1) for number in range(branches)]


def weighted_spread(rewards: np.ndarray, weights: np.ndarray) -> float:
    """The standard deviation. With equal weights it is the usual one, over n - 1. 0 for fewer than two rewards."""
    if len(rewards) < 2:
        return 0.0
    mass = weights.sum()
    squares = weights @ (rewards - weights @ rewards / mass) ** 2
    return float(np.sqrt(squares / (mass - weights @ weights / mass)))
