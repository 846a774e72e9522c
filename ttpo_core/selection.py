"""Where on a tree to spend the next rollout."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ttpo_core.checks import as_steps, check_choice, check_count, check_fraction
from ttpo_core.discounting import Floats, discounted_sums
from ttpo_core.tree import Path, Tree

SELECTIONS = ("performance_difference", "random", "midpoint", "peak")
# How far a peak must stand above both ends of its path, as a share of the range of the path's values. Less is noise.
MIN_PROMINENCE = 0.2

Selection = str | Callable[[Tree, Path], ArrayLike]
"""One of ``SELECTIONS``, or a function from a tree and its greedy path to a score for each state on that path."""


def check_selection(selection: object) -> None:
    if not callable(selection):
        check_choice("selection", selection, SELECTIONS)


class Site(NamedTuple):
    """A state on the greedy path at which to draw a new action."""

    rollout: int
    step: int
    score: float
    """The highest performance-difference estimate on the path or, for ``"peak"``, the peak's prominence."""


def performance_difference(
    advantages: Floats, gamma: float, length_penalty: float = 0.0, horizon: int | None = None
) -> Floats:
    """What a retry from each state of a path is expected to gain: ``-sum_k gamma^(k-t) A_k / (n-t)^xi``.

    :param advantages: ``[n]``, along one path
    :param gamma: the discount
    :param length_penalty: the exponent xi
    :param horizon: a retry replaces at most this many steps, so the sum and the length stop there
    """
    scores = -discounted_sums(np.asarray(advantages, dtype=np.float64), gamma)
    if horizon is not None:
        check_count("horizon", horizon, minimum=1)
        scores[:-horizon] -= gamma**horizon * scores[horizon:]
    if length_penalty:
        scores /= np.arange(len(scores), 0, -1.0).clip(max=horizon or len(scores)) ** length_penalty
    return scores


def prominence(values: Floats) -> Floats:
    """How far each state's value stands above both ends of its path; 0 where that is within ``MIN_PROMINENCE``."""
    heights = values - max(values[0], values[-1])
    return np.where(heights > MIN_PROMINENCE * np.ptp(values), heights, 0.0)


def select_branch(
    tree: Tree,
    length_penalty: float = 0.0,
    selection: Selection = "performance_difference",
    rng: np.random.Generator | None = None,
    max_depth: int | None = None,
    horizon: int | None = None,
) -> Site:
    """Choose a state on the tree's greedy path. Ties keep the earliest position.

    :param tree: the tree to search
    :param length_penalty: the exponent xi: 0 for a budget of rollouts, up to 1 for a budget of steps
    :param selection: ``"performance_difference"`` takes the highest score. The paper's controls, ``"random"`` and
        ``"midpoint"``, move the position but keep that score, so that the same trees are searched. ``"peak"``,
        which is not the paper's, takes the state of highest value if the path rose to it and then fell: see
        ``prominence``. It has no length penalty. A function gets the tree and its greedy path, as pieces
        ``(rollout, start, stop)``, and returns a score for each state on it. The highest is taken.
    :param rng: the generator that ``"random"`` draws from
    :param max_depth: consider only states at most this many steps from the root
    :param horizon: the most steps in a branch, see ``performance_difference``
    """
    check_fraction("length_penalty", length_penalty)
    check_selection(selection)
    path = tree.greedy_path()
    if callable(selection):
        scores, _ = as_steps("scores", selection(tree, path))
        if len(scores) != (states := sum(stop - start for _, start, stop in path)):
            raise ValueError(f"selection returned {len(scores)} scores for a path of {states} states. Return one each.")
    elif selection == "peak":
        scores = prominence(np.concatenate([tree.values(rollout)[start:stop] for rollout, start, stop in path]))
    else:
        advantages = np.concatenate([tree.advantages(rollout)[start:stop] for rollout, start, stop in path])
        scores = performance_difference(advantages, tree.gamma, length_penalty, horizon)
    length = len(scores)
    if max_depth is not None:
        check_count("max_depth", max_depth)
        scores = scores[: max_depth + 1]
    best = float(scores.max())

    if callable(selection) or selection in ("performance_difference", "peak"):
        depth = int((scores >= best - tree.tolerance).argmax())
    elif selection == "midpoint":
        depth = min(length // 2, len(scores) - 1)
    elif rng is None:
        raise ValueError("selection='random' needs a generator. Pass rng=np.random.default_rng(seed).")
    else:
        depth = int(rng.integers(len(scores)))

    rollout = next(rollout for rollout, _, stop in path if depth < tree.depth(rollout, stop))
    return Site(rollout, depth - tree.depth(rollout), best if abs(best) > tree.tolerance else 0.0)
