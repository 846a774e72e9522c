"""Pictures of what search did. They need the extra ``plots``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_ttpo.observations import Observations, take
from sb3_ttpo.strategies.explore import Explore
from sb3_ttpo.strategies.explore.features import features_of
from ttpo_core import Tree
from ttpo_core.extras import require

_DRAWN_PATHS = 10


def axes_or_new(axes: Any) -> Any:
    if axes is not None:
        return axes
    require("plots", "matplotlib")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def draw_tree(tree: Tree, axes: Any = None) -> Any:
    """Draw one bar for each rollout, coloured by the critic's value and joined to the state that it left from.

    :param tree: such as one of ``model.rollout_buffer.trees``
    :param axes: Matplotlib axes to draw on. By default, those of a new figure.
    :return: the axes
    """
    axes, rollouts = axes_or_new(axes), range(len(tree))
    all_values = np.concatenate([tree.values(rollout) for rollout in rollouts])
    colours = {"vmin": all_values.min(), "vmax": all_values.max()}
    for rollout in rollouts:
        values, depth = tree.values(rollout), tree.depth(rollout)
        edges = depth + np.arange(len(values) + 1)
        bar = axes.pcolormesh(edges, [rollout - 0.12, rollout + 0.12], values[None], **colours)
        if (origin := tree.origin(rollout)) is not None:
            axes.plot([depth, depth], [origin[0], rollout], "k-", marker="o", markevery=[0], lw=1)
    verdicts = ["better" if won else "no better" for won in tree.branch_won]
    axes.set_yticks(rollouts, ["trunk", *(f"branch {n}\n({verdict})" for n, verdict in enumerate(verdicts, 1))])
    axes.set(xlabel="steps from the root", ylabel="retries, judged by discounted return")
    axes.set(xlim=(0, axes.get_xlim()[1] * 1.03), ylim=(len(tree) - 0.5, -0.5))
    axes.figure.colorbar(bar, label="critic's value")
    return axes


def draw_exploration(model: Any, position: Callable[[Observations], Any] | None = None, axes: Any = None) -> Any:
    """Draw the states that exploring has saved, the paths that it keeps, and the best episode.

    :param model: one that ran ``search="explore"``, or ``"auto"`` and chose it
    :param position: gives the x and y of one observation. By default, they are its first two numbers.
    :param axes: Matplotlib axes to draw on. By default, those of a new figure.
    :return: the axes
    """
    explore = getattr(model.strategy, "explore", model.strategy)
    if not isinstance(explore, Explore) or (best := explore.best_episode) is None:
        raise ValueError(
            "This model has not explored, or has yet to finish an episode. Train it with search='explore'."
        )
    axes, locate = axes_or_new(axes), position or (lambda observation: features_of(observation)[:2])

    def line(observations: Observations, steps: int) -> np.ndarray:
        return np.array([locate(take(observations, step)) for step in range(steps)]).T

    saved = [(locate(n.checkpoint.observation), n.depth) for n in explore.saved_states() if n.checkpoint is not None]
    if saved:
        points, depths = zip(*saved, strict=True)
        dots = axes.scatter(*np.array(points).T, c=depths, s=6, label="saved states")
        axes.figure.colorbar(dots, label="steps from the start")
    for number, path in enumerate(list(explore.paths.by_root.values())[-_DRAWN_PATHS:]):
        axes.plot(*line(path.steps.inputs, len(path)), color="C1", lw=0.7, label=None if number else "kept paths")
    axes.plot(*line(best.observations, len(best.actions)), color="C3", lw=2, label="best episode")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False, fontsize="small")
    return axes
