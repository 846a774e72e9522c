"""The expected gradient of ``credit="siblings"`` on the instances of ``benchmarks.exact_value``, by enumeration."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.exact_value import DEPTH, FIRST_LEAF, Instance
from benchmarks.tree_gradients import true_gradient
from ttpo_core.siblings import Branch, valued_by_leaves

Site = Callable[[Instance, int], int | None]
"""From the leaf of a tree's first response, the step at which its branch starts. None gives it no branch."""


def nowhere(instance: Instance, leaf: int) -> None:
    return None


def midpoint(instance: Instance, leaf: int) -> int:
    return DEPTH // 2


def least_sure(instance: Instance, leaf: int) -> int:
    """The trainer's rule: the highest entropy after the first step."""
    return min(range(1, DEPTH), key=lambda step: round(abs(instance.right[leaf >> (DEPTH - step)] - 0.5), 9))


def _outcomes(instance: Instance, site: Site) -> Iterator[tuple[float, list[int], list[Branch]]]:
    """Each tree that can grow: its chance, its leaves and its rollouts."""
    for leaf, chance in instance.leaves(1).items():
        trunk: Branch = (None, DEPTH, instance.worth[leaf])
        if (step := site(instance, leaf)) is None:
            yield chance, [leaf], [trunk]
            continue
        for other, move in instance.leaves(leaf >> (DEPTH - step)).items():
            yield chance * move, [leaf, other], [trunk, ((0, step), DEPTH - step, instance.worth[other])]


def expected_gradient(instance: Instance, sites: list[Site]) -> np.ndarray:
    """Of one tree in a group, on average.

    :param sites: one for each tree of the group
    """

    def worth(leaves: list[int]) -> float:
        return float(np.mean([instance.worth[leaf] for leaf in leaves]))

    outcomes = [list(_outcomes(instance, site)) for site in sites]
    means = [sum(chance * worth(leaves) for chance, leaves, _ in own) for own in outcomes]
    gradient = np.zeros(FIRST_LEAF)
    for own, mean in zip(outcomes, means, strict=True):
        for chance, leaves, rollouts in own:
            # The other trees are independent of this one and enter linearly, so their means can stand in for them.
            tree = valued_by_leaves(rollouts, (sum(means) - mean + worth(leaves)) / len(sites))
            for rollout, leaf in enumerate(leaves):
                for steps_left, term in enumerate((tree.weights(rollout) * tree.advantages(rollout))[::-1]):
                    node, went_right = divmod(leaf >> steps_left, 2)
                    gradient[node] += chance * term * (went_right - instance.right[node])
    return gradient / len(sites)


def along_and_across(instance: Instance, sites: list[Site]) -> tuple[float, float]:
    """The expected gradient's part along the true one and the length of the rest, both as shares of the true one."""
    truth, gradient = true_gradient(instance), expected_gradient(instance, sites)
    along = gradient @ truth / (truth @ truth)
    return float(along), float(np.linalg.norm(gradient - along * truth) / np.linalg.norm(truth))
