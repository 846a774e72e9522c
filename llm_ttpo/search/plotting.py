"""Scores against budget, as a figure."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from llm_ttpo.search.report import GAIN, MICRO, Score
from ttpo_core.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "pass": "pass@k: some response is right",
    "best": "best@k: the highest reward",
    "cons": "cons@k: the majority vote",
}


def plot(scores: Sequence[Score], path: str | os.PathLike[str] | None = None, benchmark: str | None = None) -> "Figure":
    """Draw each metric against rollouts and against generated tokens, with its 95% interval.

    :param scores: the rows of :func:`score`
    :param path: where to save the figure; the extension gives the format
    :param benchmark: by default the micro average, or the only benchmark
    """
    require("plots", "matplotlib")
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    names = list(dict.fromkeys(row.benchmark for row in scores))
    benchmark = benchmark or (MICRO if MICRO in names else names[0])
    if benchmark not in names:
        raise ValueError(f"benchmark={benchmark!r} is not in the scores. Use one of {names}.")
    rows = [row for row in scores if row.benchmark == benchmark and not row.method.endswith(GAIN)]
    methods = list(dict.fromkeys(row.method for row in rows))
    # When there is a search, the baseline's other metrics would only distract.
    searched = {row.metric for row in rows if not row.method.startswith("independent")}
    metrics = [metric for metric in _TITLES if metric in (searched or {row.metric for row in rows})]

    figure = Figure(figsize=(9, 0.5 + 3.3 * len(metrics)), layout="constrained")
    figure.suptitle(f"{benchmark}, {rows[0].problems} problems, 95% intervals", parse_math=False)
    panels = figure.subplots(len(metrics), 2, sharey="row", squeeze=False)
    for metric, (by_rollouts, by_tokens) in zip(metrics, panels, strict=True):
        for colour, method in enumerate(methods):
            line = [row for row in rows if (row.method, row.metric) == (method, metric)]
            if not line:
                continue
            style = "o--" if method.startswith("independent") else "s-"
            for axes, x in ((by_rollouts, [row.budget for row in line]), (by_tokens, [row.tokens for row in line])):
                axes.plot(x, [row.mean for row in line], style, color=f"C{colour}", label=method)
                axes.fill_between(
                    x, [r.low for r in line], [r.high for r in line], color=f"C{colour}", alpha=0.15, lw=0
                )
        by_rollouts.set(xlabel="rollouts per problem, k", ylabel=_TITLES[metric])
        by_tokens.set(xlabel="generated tokens per problem")
        for axes in (by_rollouts, by_tokens):
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_locator(LogLocator(base=2, numticks=9))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
        for label in by_rollouts.legend().get_texts():
            label.set_parse_math(False)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure
