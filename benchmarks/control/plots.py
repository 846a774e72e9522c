"""Learning curves and the heat map of the grid."""

import math
from pathlib import Path

import numpy as np

from benchmarks.control.results import Cell, Results
from benchmarks.control.variants import GRID_PENALTIES, GRID_SEARCHES, grid_variant
from ttpo_core.extras import require

require("plots", "matplotlib")

from matplotlib.figure import Figure  # noqa: E402


def _panels(count: int, height: float, width: float = 3.0) -> tuple[Figure, list]:
    rows = math.ceil(count / 5)
    columns = math.ceil(count / rows)
    figure = Figure(figsize=(max(width * columns, 6), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def draw_curves(cells: list[Cell], arms: list[tuple[str, str]], path: Path) -> None:
    """The mean over seeds of the trunk episodes' return, with a band from the lowest seed to the highest."""
    figure, panels = _panels(len(cells), height=2.9)
    for (env, results), axes in zip(cells, panels, strict=True):
        for number, (suite, variant) in enumerate(arms):
            if not results.count(suite, env, variant):
                continue
            curves = np.ma.masked_invalid(results.curves(suite, env, variant))
            steps = (np.arange(curves.shape[1]) + 0.5) * results.steps / curves.shape[1] / 1e6
            label = f"{variant} (n={len(curves)})"
            axes.plot(steps, curves.mean(axis=0), color=f"C{number}", label=label)
            axes.fill_between(steps, curves.min(axis=0), curves.max(axis=0), color=f"C{number}", alpha=0.15, lw=0)
        axes.set(title=env, xlabel="million steps, branches included")
        axes.legend(fontsize="small", frameon=False)
    figure.supylabel("return of trunk episodes", fontsize="medium")
    figure.suptitle("Mean over seeds; the band spans the lowest to the highest seed", fontsize="medium")
    figure.savefig(path, dpi=100)


def draw_stages(cells: list[Cell], arms: list[tuple[str, str]], path: Path) -> None:
    """The mean over seeds of the scored return, from the second stage on: the first would dwarf the differences."""
    figure, panels = _panels(len(cells), height=2.7)
    for (env, results), axes in zip(cells, panels, strict=True):
        for suite, variant in arms:
            means = results.curves(suite, env, variant).mean(axis=0)
            steps = np.arange(1, len(means) + 1) * results.steps / len(means) / 1000
            axes.plot(steps[1:], means[1:], marker=".", label=variant)
        axes.set(title=env, xlabel="thousand steps, siblings included")
    panels[0].set(ylabel="return without search")
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def draw_grid(results: Results, envs: list[str], path: Path) -> None:
    figure, panels = _panels(len(envs), height=4.2, width=5.5)
    for env, axes in zip(envs, panels, strict=True):
        cells = np.full((len(GRID_SEARCHES), len(GRID_PENALTIES)), np.nan)
        for row, column in np.ndindex(cells.shape):
            returns = results.column("grid", env, grid_variant(GRID_PENALTIES[column], GRID_SEARCHES[row]))
            cells[row, column] = returns.mean() if len(returns) else np.nan
        figure.colorbar(axes.imshow(cells, origin="lower"), label="final return, without search", shrink=0.8)
        axes.set_xticks(range(len(GRID_PENALTIES)), map(str, GRID_PENALTIES))
        axes.set_yticks(range(len(GRID_SEARCHES)), map(str, GRID_SEARCHES))
        axes.set(title=f"{env}, {results.steps:,} steps", xlabel="length_penalty", ylabel="max_searches")
    figure.savefig(path, dpi=100)
