"""Pictures of what search did. They need the extra ``plots``."""

from typing import Any

import numpy as np

from ttpo_core import Tree
from ttpo_core.extras import require


def _axes_or_new(axes: Any) -> Any:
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
    axes, rollouts = _axes_or_new(axes), range(len(tree))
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
