"""The scores of several searches, as a table and as a picture."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ttpo.plots import axes_or_new


def _margin(variances: list[float], counts: list[int]) -> float:
    """Half the width of a 95% interval: Student's for one mean, and Welch's for the difference of two."""
    from scipy import stats  # It takes a while to import.

    parts = np.divide(variances, counts)
    if not parts.sum():
        return 0.0
    freedom = parts.sum() ** 2 / (parts**2 / np.subtract(counts, 1)).sum()
    return float(stats.t.ppf(0.975, freedom)) * math.sqrt(parts.sum())


@dataclass(frozen=True)
class Comparison:
    """What `compare_searches` measured. Printing it gives the table."""

    steps: np.ndarray
    """After how many steps of training the policies were scored."""
    returns: dict[str, np.ndarray]
    """For each search, ``[seeds, steps]``: the mean return of fresh episodes, without search."""

    def final_return(self, name: str) -> tuple[float, float, float]:
        """The mean over seeds, and the two ends of its 95% interval."""
        scores = self.returns[name][:, -1]
        mean, margin = float(scores.mean()), _margin([scores.var(ddof=1)], [len(scores)])
        return mean, mean - margin, mean + margin

    def gain(self, name: str) -> tuple[float, float, float]:
        """The same, of how much more this search earned than the first."""
        sides = [self.returns[each][:, -1] for each in (name, next(iter(self.returns)))]
        gain = float(sides[0].mean() - sides[1].mean())
        margin = _margin([side.var(ddof=1) for side in sides], [len(side) for side in sides])
        return gain, gain - margin, gain + margin

    def __str__(self) -> str:
        first, *others = self.returns
        rows = [["search", "final return (95% interval)", f"gain over {first}", ""]]
        for name in (first, *others):
            gain, low, high = self.gain(name)
            verdict = "better" if low > 0 else "worse" if high < 0 else "no clear difference"
            compared = [f"{gain:+.4g} ({low:+.4g} to {high:+.4g})", verdict] if name != first else ["", ""]
            rows.append([name, "{:.4g} ({:.4g} to {:.4g})".format(*self.final_return(name)), *compared])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        seeds = len(self.returns[first])
        return "\n".join([*lines, f"{seeds} seeds of {self.steps[-1]:,} steps each, branches included."])

    def plot(self, axes: Any = None) -> Any:
        """Draw each search's mean return during training, with its 95% interval. It needs the extra ``plots``.

        :return: the Matplotlib axes
        """
        axes, lines = axes_or_new(axes), []
        for scores in self.returns.values():
            means, margins = scores.mean(axis=0), [_margin([each.var(ddof=1)], [len(each)]) for each in scores.T]
            lines += axes.plot(self.steps, means, marker="o")
            axes.fill_between(self.steps, means - margins, means + margins, color=lines[-1].get_color(), alpha=0.2)
        # Older releases of Matplotlib leave out a label that starts with an underscore.
        for text, name in zip(axes.legend(lines, ["name"] * len(lines)).get_texts(), self.returns, strict=True):
            text.set(text=name, parse_math=False)
        axes.set(xlabel="steps of training, branches included", ylabel="return without search")
        return axes
