"""What a grown tree would give under another backup, with no critic. Shared by the small MDPs and language models."""

from collections.abc import Iterable, Sequence

import numpy as np

from ttpo_core import Tree


def without_critic(tree: Tree, backup: str, gae_lambda: float = 1.0, rollouts: int | None = None) -> Tree:
    """The tree's first ``rollouts`` rollouts with V = 0, so that advantages are returns."""
    rebuilt = Tree(tree.gamma, gae_lambda, backup)
    for rollout in range(len(tree))[:rollouts]:
        rewards = tree.rewards(rollout)
        rebuilt.add(rewards, np.zeros(len(rewards)), branch_from=tree.origin(rollout))
    return rebuilt


def extra_credit(tree: Tree, gae_lambda: float, rollouts: int | None = None) -> np.ndarray:
    """``[2, shared steps]``: each one's distance to the next fork, and its max-backup minus mean-backup advantage."""
    best, mean = (without_critic(tree, backup, gae_lambda, rollouts) for backup in ("max", "mean"))
    origins = [origin for rollout in range(len(best)) if (origin := best.origin(rollout))]
    parts = [np.empty((2, 0))]
    for rollout in {parent for parent, _ in origins}:
        forks = np.sort([step for parent, step in origins if parent == rollout])
        steps = np.arange(forks[-1])
        distances = forks[np.searchsorted(forks, steps, side="right")] - steps
        parts.append(np.stack([distances, (best.advantages(rollout) - mean.advantages(rollout))[steps]]))
    return np.concatenate(parts, axis=1)


def credit_by_distance(credits: Iterable[np.ndarray], upper_edges: Sequence[int]) -> np.ndarray:
    """The mean of ``extra_credit``'s results in each bin of distances; NaN where there are none."""
    distances, credit = np.concatenate(list(credits), axis=1)
    bins = np.searchsorted(upper_edges, distances)
    with np.errstate(invalid="ignore"):
        means = np.bincount(bins, credit, len(upper_edges)) / np.bincount(bins, minlength=len(upper_edges))
    return means[: len(upper_edges)]
