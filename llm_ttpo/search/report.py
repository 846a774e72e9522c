"""Scores against budget, per benchmark and averaged, as rows and as a table."""

import csv
import html
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llm_ttpo.search.metrics import mean_with_interval
from llm_ttpo.search.results import METRICS, Results

MACRO, MICRO = "macro average", "micro average"
GAIN = " gain"


class Score(NamedTuple):
    """One metric of one run, at one budget, on one benchmark or averaged."""

    method: str
    """Ends in `` gain`` for a search's score less that of independent sampling, paired by problem."""
    metric: str
    budget: int
    benchmark: str
    mean: float
    low: float
    high: float
    problems: int
    tokens: float
    """Generated tokens per problem, over all benchmarks. For a gain, the difference."""


def default_budgets(largest: int) -> list[int]:
    """The powers of two below a budget, and the budget itself."""
    return sorted({2**power for power in range(largest.bit_length())} | {largest})


def score(*runs: Results, budgets: Sequence[int] | None = None) -> list[Score]:
    """Every metric of the runs, and each search's gain over the same policy's independent sampling.

    :param runs: runs on the same problems
    :param budgets: by default the powers of two up to each run's budget, and that budget
    """
    _check_comparable(runs)
    benchmarks = np.array([problem.benchmark for problem in runs[0].problems])
    rewards = [reward for run in runs for reward in map(run.reward, range(len(run.samples))) if reward is not None]
    low, high = min(0.0, *rewards), max(1.0, *rewards)
    shown = {"pass": "pass" if set(rewards) <= {0, 1} else "best"}
    rows: list[Score] = []
    for run, label in zip(runs, _labels(runs), strict=True):
        baseline = next((other for other in runs if _is_baseline(other, run)), None)
        for metric in METRICS[run.header.method]:
            for k in budgets or default_budgets(run.budget):
                scores, tokens = run.scores(metric, k), run.tokens(k) / len(benchmarks)
                name, cells = shown.get(metric, metric), _averages(scores, benchmarks, (low, high))
                rows += [Score(label, name, k, *cell, tokens) for cell in cells]
                if baseline is not None and k <= baseline.budget:
                    cells = _averages(scores - baseline.scores(metric, k), benchmarks, (low - high, high - low))
                    extra_tokens = tokens - baseline.tokens(k) / len(benchmarks)
                    rows += [Score(label + GAIN, name, k, *cell, extra_tokens) for cell in cells]
    return rows


def _check_comparable(runs: Sequence[Results]) -> None:
    if not runs:
        raise ValueError("No results were given. Pass at least one run.")
    for run in runs:
        if run.budget == 0:
            raise ValueError(f"The {run.name} run has not finished its first round. Run it again to resume it.")
        if [(p.benchmark, p.prompt) for p in run.problems] != [(p.benchmark, p.prompt) for p in runs[0].problems]:
            raise ValueError(f"The {run.name} and {runs[0].name} runs have different prompts. Score them apart.")
        if not is_scored(run):
            raise ValueError(
                f"The {run.name} run has no rewards: it is unfinished, or its gold answers are missing or unreadable. "
                "Run it again with gold answers; finished rollouts are kept."
            )


def is_scored(run: Results) -> bool:
    if run.header.method == "value" and (run.grades is None or len(run.grades.rewards) < len(run.samples)):
        return False
    return any(run.reward(index) is not None for index in range(len(run.samples)))


def _is_baseline(candidate: Results, run: Results) -> bool:
    """A gain is only shown against the same policy, sampled in the same way."""
    shared = ("policy", "temperature", "top_p", "top_k", "max_completion_length", "chat_template_kwargs")
    is_same = all(candidate.header.settings.get(name) == run.header.settings.get(name) for name in shared)
    return is_same and candidate.header.method == "independent" != run.header.method


def _labels(runs: Sequence[Results]) -> list[str]:
    names = [run.name for run in runs]
    if len({run.header.settings.get("policy") for run in runs}) > 1:
        names = [f"{run.name}, {run.header.model}" for run in runs]
    return [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _averages(
    scores: NDArray[np.float64], benchmarks: NDArray[np.str_], bounds: tuple[float, float]
) -> Iterator[tuple[str, float, float, float, int]]:
    known = ~np.isnan(scores)
    parts = {name: scores[known & (benchmarks == name)] for name in dict.fromkeys(benchmarks[known].tolist())}
    for name, part in parts.items():
        yield name, *mean_with_interval([part], bounds), len(part)
    if len(parts) > 1:
        yield MACRO, *mean_with_interval(list(parts.values()), bounds), int(known.sum())
        yield MICRO, *mean_with_interval([scores[known]], bounds), int(known.sum())


def table(*runs: Results, budgets: Sequence[int] | None = None) -> str:
    """A Markdown table of :func:`score`: a block for each budget, by default only the largest that all runs share."""
    _check_comparable(runs)
    rows = score(*runs, budgets=budgets or [min(run.budget for run in runs)])
    blocks = [_block([row for row in rows if row.budget == k]) for k in dict.fromkeys(row.budget for row in rows)]
    notes = ["Means with 95% intervals over problems. k is the number of rollouts per problem."]
    if any(row.method.endswith(GAIN) for row in rows):
        notes.append("A gain is the search less independent sampling, paired by problem.")
    unscored = len(runs[0].problems) - max(row.problems for row in rows)
    if unscored:
        notes.append(f"{unscored} problem(s) are left out: their gold answer is unreadable, or no reward applies.")
    return "\n\n".join([*blocks, "\n".join(notes)])


def _block(rows: list[Score]) -> str:
    columns = list(dict.fromkeys((row.method, row.metric) for row in rows))
    cells = {(row.benchmark, row.method, row.metric): row for row in rows}
    tokens = {row.method: row.tokens for row in rows}
    lines = [[f"k = {rows[0].budget}", "problems", *(f"{_markdown(method)} {metric}@k" for method, metric in columns)]]
    for benchmark, problems in {row.benchmark: row.problems for row in rows}.items():
        lines.append(
            [_markdown(benchmark), str(problems), *(_cell(cells.get((benchmark, *column))) for column in columns)]
        )
    lines.append(["tokens per problem", "", *(f"{tokens[method]:{_sign(method)},.0f}" for method, _ in columns)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _markdown(name: str) -> str:
    """A name from a user's file as plain text in a cell. An underscore within a word means nothing to Markdown."""
    name = html.escape(" ".join(name.replace("|", "/").split()), quote=False)
    return re.sub(r"[\\`*\[\]~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", name)


def _sign(method: str) -> str:
    return "+" if method.endswith(GAIN) else ""


def _cell(row: Score | None) -> str:
    if row is None:
        return ""
    style = f"{_sign(row.method)}.3f"
    return f"{row.mean:{style}} [{row.low:{style}}, {row.high:{style}}]"


def save_scores(rows: Sequence[Score], path: str | os.PathLike[str]) -> None:
    """Write the rows of :func:`score` as CSV. A name that looks like a formula gets a leading ``'``."""

    def plain(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([Score._fields, *(map(plain, row) for row in rows)])
