"""The paper's mechanisms on small MDPs where the truth is known: ``python -m benchmarks.small_mdp``."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import exact_value, sibling_bias, statistics, tree_gradients
from benchmarks.machine import RESULTS, manual_for
from benchmarks.markdown import publish, table

SUFFIXES, BUDGETS = (0, 1, 3, 7, 15), (0, 1, 3, 7)
GROUPS, GAE_LAMBDA = 8, 0.95


def budget_section(picture: Path) -> str:
    figure, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    for guidance, axes in zip(exact_value.GUIDANCES, figure.subplots(1, 2, sharey=True), strict=True):
        for gae_lambda in exact_value.LAMBDAS:
            gains = exact_value.gains(guidance, gae_lambda)
            cells = ["{:.4f} / {:.4f}".format(*gains[:, budget].mean(axis=0)) for budget in (1, 3, 15)]
            improves = (np.diff(gains, axis=1) > 0).all(axis=-1)
            rows.append([guidance, f"{gae_lambda:g}", *cells, f"{improves.sum()} of {improves.size}"])
            axes.plot(gains[..., 1].mean(axis=0), marker=".", label=f"lambda = {gae_lambda:g}")
        axes.set(title=f"{guidance}-guided", xlabel="expansions", xticks=range(0, 16, 3))
    figure.axes[0].set_ylabel("mean gain in true return")
    figure.axes[0].legend(frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    header = ["guidance", "lambda", "1 expansion", "3", "15", "adjacent budgets that improve both"]
    return f"{table(header, rows)}\n\n![Gain against search budget](img/{picture.name})"


def _cells(figures: np.ndarray, *specs: str) -> list[str]:
    return [f"{statistics.mean(column):{spec}}" for column, spec in zip(figures.T, specs, strict=True)]


def aggregation_section(instances: list[exact_value.Instance], trees: int) -> str:
    errors = np.array(
        [
            tree_gradients.aggregation_errors(each, SUFFIXES, GROUPS, trees // GROUPS, n)
            for n, each in enumerate(instances)
        ]
    )
    rows = [
        [count, name, *_cells(errors[:, index, weighted], ".2f", ".2f", ".2f", ".2f")]
        for index, count in enumerate(SUFFIXES)
        for weighted, name in enumerate(("NaivePG", "TTPG"))
    ]
    return table(["extra suffixes", "estimator", "bias", "variance", "MSE", "cosine"], rows)


def bias_section(instances: list[exact_value.Instance], trees: int) -> str:
    effects = np.array(
        [tree_gradients.search_effects(each, BUDGETS, GAE_LAMBDA, trees, n) for n, each in enumerate(instances)]
    )
    rows = [[budget, *_cells(effects[:, index], ".2f", ".2f", ".2f", ".0f")] for index, budget in enumerate(BUDGETS)]
    return table(
        ["searches", "holds the best leaf", "bias, mean backup", "bias, max backup", "the paper's bound"], rows
    )


def credit_section(instances: list[exact_value.Instance], trees: int) -> str:
    credits = np.array(
        [tree_gradients.prefix_credit(each, BUDGETS[1:], GAE_LAMBDA, trees, n) for n, each in enumerate(instances)]
    )
    rows = [
        [budget, *(f"{statistics.mean(column[np.isfinite(column)]):.3f}" for column in credits[:, index].T)]
        for index, budget in enumerate(BUDGETS[1:])
    ]
    return table(["searches", "1 step before a fork", "2 steps", "3 steps"], rows)


def sibling_section(instances: list[exact_value.Instance]) -> str:
    """Groups of 8 rollouts, as the trainer makes them with its defaults."""
    groups = {"none, as in GRPO": 0, "3, the default": 3}
    rows = [
        [name, *_cells(np.array([sibling_bias.along_and_across(each, 8, count) for each in instances]), ".2f", ".2f")]
        for name, count in groups.items()
    ]
    return table(["branches among 8 rollouts", "along the true gradient", "across it"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", type=int, default=1024, help="sampled trees per instance")
    parser.add_argument("--page", type=Path, default=RESULTS / "small_mdp.md", help="the Markdown file to update")
    arguments = parser.parse_args()
    instances = [exact_value.Instance(seed) for seed in range(exact_value.INSTANCES)]
    sections = {
        "budget": budget_section(arguments.page.parent / "img" / "exact_value.png"),
        "aggregation": aggregation_section(instances, arguments.trees),
        "bias": bias_section(instances, arguments.trees),
        "credit": credit_section(instances, arguments.trees // 4),
    }
    for name, text in sections.items():
        publish(arguments.page, name, text)
        print(text, end="\n\n")
    publish(manual_for(arguments.page) / "language-models-siblings.md", "sibling_bias", sibling_section(instances))


if __name__ == "__main__":
    main()
