"""The figures of the language-model experiments. Each function returns its Markdown."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.language.store import Row, over_seeds, where
from ttpo_core.extras import require

require("plots", "matplotlib")

from matplotlib.figure import Figure  # noqa: E402


def _values(rows: list[Row], label: str) -> list[Any]:
    return list(dict.fromkeys(row[label] for row in rows if label in row))


def _line(axes: Any, rows: list[Row], x: str, y: str, **style: Any) -> None:
    points = over_seeds(rows, y, [x])
    middle, low, high = np.array(list(points.values())).reshape(-1, 3).T
    (line,) = axes.plot([key[0] for key in points], middle, marker=".", **style)
    axes.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.15, lw=0)


def draw_budget(rows: list[Row], folder: Path) -> str:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for guidance, axes in zip(("reward", "value"), figure.subplots(1, 2, sharey=True), strict=True):
        for gae_lambda in _values(rows, "lambda"):
            own = where(rows, guidance=guidance, **{"lambda": gae_lambda})
            _line(axes, own, "budget", "gain", label=f"lambda = {gae_lambda:g}")
        axes.set(title=f"{guidance}-guided, learned critic", xlabel="searches", xticks=_values(rows, "budget"))
    figure.axes[0].set_ylabel("gain in accuracy")
    figure.axes[0].legend(frameon=False)
    figure.savefig(folder / "language_budget.png", dpi=100)
    return "![Gain against search budget](img/language_budget.png)"


def draw_bias(rows: list[Row], folder: Path) -> str:
    lambdas = _values(rows, "lambda")
    figure = Figure(figsize=(10, 3.3 * len(lambdas)), layout="constrained")
    for gae_lambda, (left, right) in zip(lambdas, figure.subplots(len(lambdas), 2, squeeze=False), strict=True):
        own = where(rows, **{"lambda": gae_lambda})
        for method in _values(own, "method"):
            means = [
                over_seeds(where(own, method=method), name, ["budget"]) for name in ("bias_change", "coverage_gain")
            ]
            bias, coverage = (np.array([0, *(each.value for each in by_budget.values())]) for by_budget in means)
            left.plot(bias, 100 * coverage, ".:" if "max" in method else ".-", label=method)
        left.set(xlabel="change in relative bias", ylabel="more problems solved, points")
        left.set_title(f"0, 1, 3 and 7 searches, lambda = {gae_lambda:g}")
        for number, budget in enumerate(_values(own, "budget")):
            for decay, dashes, label in ((1.0, "-", f"searches: {budget}"), (gae_lambda, "--", None)):
                credits = where(own, budget=budget, credit_lambda=decay)
                _line(right, credits, "distance", "credit", color=f"C{number + 4}", linestyle=dashes, label=label)
        if _values(own, "credit"):
            right.set_xscale("log", base=2)
            right.set(xlabel="tokens to the next fork, at most", ylabel="max minus mean backup")
            right.set_title(f"Extra credit: lambda = 1 (solid), {gae_lambda:g} (dashed)")
            right.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        else:
            right.set_axis_off()
            note = "No extra credit:\nevery branch began at the first token"
            right.text(0.5, 0.5, note, ha="center", va="center", transform=right.transAxes)
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.savefig(folder / "language_bias.png", dpi=100)
    return "![Coverage against bias, and the extra credit of max backup](img/language_bias.png)"
