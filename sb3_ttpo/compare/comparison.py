"""The scores of several searches, as a table and as a picture."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ttpo.plots import axes_or_new


def _interval(scores: np.ndarray, baseline: np.ndarray | None = None) -> tuple[float, float, float]:
    """The mean with Student's 95% interval, or the difference of two means with Welch's."""
    from scipy import stats  # It takes a while to import.

    mean = float(scores.mean() - (0 if baseline is None else baseline.mean()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Seeds that all score alike give the width 0, or NaN.
        test = stats.ttest_1samp(scores, 0) if baseline is None else stats.ttest_ind(scores, baseline, equal_var=False)
        low, high = np.nan_to_num(test.confidence_interval(), nan=mean).tolist()
    return mean, low, high


@dataclass(frozen=True)
class Comparison:
    """What `compare_searches` measured. Printing it gives the table."""

    steps: np.ndarray
    """After how many steps of training the policies were scored."""
    returns: dict[str, np.ndarray]
    """For each search, ``[seeds, steps]``: the mean return of fresh episodes, without search."""

    def final_return(self, name: str) -> tuple[float, float, float]:
        """The mean over seeds, and the two ends of its 95% interval."""
        return _interval(self.returns[name][:, -1])

    def gain(self, name: str) -> tuple[float, float, float]:
        """The same, of how much more this search earned than the first."""
        return _interval(self.returns[name][:, -1], next(iter(self.returns.values()))[:, -1])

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
            means, lows, highs = zip(*map(_interval, scores.T), strict=True)
            lines += axes.plot(self.steps, means, marker="o")
            axes.fill_between(self.steps, lows, highs, color=lines[-1].get_color(), alpha=0.2)
        # Older releases of Matplotlib leave out a label that starts with an underscore.
        for text, name in zip(axes.legend(lines, ["name"] * len(lines)).get_texts(), self.returns, strict=True):
            text.set(text=name, parse_math=False)
        axes.set(xlabel="steps of training, branches included", ylabel="return without search")
        return axes
