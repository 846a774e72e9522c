"""The figures logged under ``search/``, the same for control and for language models."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ttpo_core.tree import Tree


def effective_sample_size(weights: ArrayLike) -> float:
    """Kish's ``sum(W)^2 / sum(W^2)``: how many equally weighted samples would carry as much information."""
    array = np.asarray(weights, dtype=np.float64)
    return float(array.sum() ** 2 / np.square(array).sum())


def search_totals(trees: Iterable[Tree], other_steps: int = 0, weighted: bool = True) -> dict[str, float]:
    """Sums over trees. Those of several ranks can be added key by key before ``metrics_from_totals``.

    :param trees: the trees of one update
    :param other_steps: steps of the update that lie in no tree, each of weight 1
    :param weighted: False if the update gives every step weight 1
    """
    totals = dict.fromkeys(("trees", "trees_searched", "branches", "branch_steps", "wins", "positions"), 0.0)
    totals |= dict.fromkeys(("steps", "weight", "squared_weight"), float(other_steps))
    for tree in trees:
        lengths = [len(tree.rewards(rollout)) for rollout in range(len(tree))]
        steps = sum(lengths)
        weight = squared_weight = float(steps)
        if len(tree) > 1:
            totals["trees_searched"] += 1
            totals["branches"] += len(tree) - 1
            totals["branch_steps"] += steps - lengths[0]
            totals["wins"] += sum(tree.branch_won)
            totals["positions"] += sum(tree.branch_position)
            if weighted:
                weights = np.concatenate([tree.weights(rollout) for rollout in range(len(tree))])
                weight, squared_weight = float(weights.sum()), float(np.square(weights).sum())
        totals["trees"] += 1
        totals["steps"] += steps
        totals["weight"] += weight
        totals["squared_weight"] += squared_weight
    return totals


def metrics_from_totals(totals: Mapping[str, float]) -> dict[str, float]:
    """Turn ``search_totals`` into logged figures. Those about branches are left out when there are none."""
    metrics = {f"search/{name}": totals[name] for name in ("trees", "trees_searched", "branches")}
    if totals["steps"]:
        metrics["search/branch_share"] = totals["branch_steps"] / totals["steps"]
        metrics["search/ess_fraction"] = totals["weight"] ** 2 / totals["squared_weight"] / totals["steps"]
    if totals["branches"]:
        metrics["search/branch_win_rate"] = totals["wins"] / totals["branches"]
        metrics["search/branch_position"] = totals["positions"] / totals["branches"]
    return metrics


def search_metrics(trees: Iterable[Tree], other_steps: int = 0, weighted: bool = True) -> dict[str, float]:
    """The ``search/`` figures of one update. See ``search_totals`` for the arguments."""
    return metrics_from_totals(search_totals(trees, other_steps, weighted))
