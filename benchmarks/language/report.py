"""Rebuild the tables and plots from the result files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks import statistics
from benchmarks.language import plots
from benchmarks.language.store import Row, Store, over_seeds, where
from benchmarks.markdown import publish, table

Columns = Mapping[str, tuple[str, str]]
"""For each heading, the figure and its format. A format that starts with ``~`` leaves out the interval."""


def summary(rows: Sequence[Row], labels: Mapping[str, str], columns: Columns) -> str:
    """A table with a line for each combination of labels, given as ``{heading: name}``."""
    figures = [(over_seeds(rows, figure, list(labels.values())), spec) for figure, spec in columns.values()]

    def cell(estimate: statistics.Estimate | None, spec: str) -> str:
        return "-" if estimate is None else format(estimate.value if spec[0] == "~" else estimate, spec.lstrip("~"))

    lines = [[*key, *(cell(estimates.get(key), spec) for estimates, spec in figures)] for key in figures[0][0]]
    return table([*labels, *columns], lines)


def _gradients(rows: list[Row], images: Path) -> str:
    names = {"bias": "bias", "variance": "variance", "MSE": "mse", "cosine": "cosine"}
    columns = {heading: (name, ".2f") for heading, name in names.items()}
    return summary(where(rows, groups=4), {"extra suffixes": "suffixes", "estimator": "estimator"}, columns)


def _budget(rows: list[Row], images: Path) -> str:
    columns = {"gain in lambda-return": ("lambda_gain", "+.3f"), "gain in accuracy": ("gain", "+.3f")}
    columns |= {"branches per tree": ("branches", "~.2f")}
    labels = {"lambda": "lambda", "guidance": "guidance", "searches": "budget"}
    shown = [row for row in rows if row["budget"] in (1, 3, 15)]
    return f"{summary(shown, labels, columns)}\n\n{plots.draw_budget(rows, images)}"


def _position(rows: list[Row], images: Path) -> str:
    guided = {(r["seed"], r["lambda"], r["budget"]): r["gain"] for r in where(rows, selection="performance_difference")}
    for row in rows:
        if row["selection"] != "performance_difference":
            row["behind"] = row["gain"] - guided[row["seed"], row["lambda"], row["budget"]]
    columns = {"accuracy": ("accuracy", "~.3f"), "against performance difference": ("behind", "+.3f")}
    columns |= {"branches per tree": ("branches", "~.2f"), "their tokens": ("branch_tokens", "~.1f")}
    columns |= {"where they start": ("position", "~.2f")}
    shown = sorted(
        (row for row in rows if row["budget"] in (1, 3, 15)), key=lambda row: (-row["lambda"], row["budget"])
    )
    return summary(shown, {"lambda": "lambda", "searches": "budget", "rule": "selection"}, columns)


def _scaling(rows: list[Row], images: Path) -> str:
    columns = {"search": ("search", "~.3f"), "independent": ("independent", "~.3f")}
    columns |= {"gain at equal rollouts": ("gain", "+.3f"), "tokens used": ("token_ratio", "~.0%")}
    columns |= {"gain at equal tokens": ("gain_at_equal_tokens", "+.3f")}
    return summary(rows, {"lambda": "lambda", "guidance": "guidance", "rollouts": "budget"}, columns)


def _bias(rows: list[Row], images: Path) -> str:
    columns = {"change in bias": ("bias_change", "+.2f"), "more problems solved": ("coverage_gain", "+.1%")}
    columns |= {"more trees solved": ("tree_coverage_gain", "+.1%")}
    shown = [row for row in rows if row["budget"] == 7]
    bias, coverage = (over_seeds(rows, f"unsearched_{name}", [])[()].value for name in ("bias", "coverage"))
    return (
        f"Without branches the measured bias is {bias:.2f}, all of it sampling noise, and {coverage:.1%} of the "
        f"problems are solved. After 7 rounds of search:\n\n"
        f"{summary(shown, {'lambda': 'lambda', 'method': 'method'}, columns)}\n\n{plots.draw_bias(rows, images)}"
    )


def _training(rows: list[Row], images: Path) -> str:
    for row in rows:
        row["name"] = row["method"] + (f", lambda {row['gae_lambda']}" if row.get("gae_lambda") else "")
        row.setdefault("learning_rate", "-")
    tuning = where(rows, split="validation")
    best: dict[str, float] = {}
    for row in sorted(tuning, key=lambda row: -row["avg"]):
        best.setdefault(row["name"], row["learning_rate"])
    tested = [row for row in where(rows, split="test") if row["learning_rate"] == best.get(row["name"], "-")]
    for ours, theirs in _pairs(tested, "gae_lambda", "seed"):
        ours["lead"] = ours["avg"] - theirs["avg"]
    for row in tested:
        row["seeds"] = len(where(tested, name=row["name"])) if "seed" in row else None
    columns = {"accuracy": ("avg", ".3f"), "against PPO": ("lead", "+.3f"), "any sample right": ("pass", "~.3f")}
    columns |= {"branch tokens": ("branch_share", "~.0%"), "seeds": ("seeds", "~.0f")}
    scores = {(row["name"], row["learning_rate"]): f"{row['avg']:.3f}" for row in tuning}
    names, rates = (list(dict.fromkeys(key[index] for key in scores)) for index in (0, 1))
    lines = [[name, *(scores.get((name, rate), "-") for rate in rates)] for name in names]
    return (
        f"{summary(tested, {'method': 'name', 'learning rate': 'learning_rate'}, columns)}\n\n"
        f"The validation accuracy at each learning rate:\n\n{table(['method', *map(str, rates)], lines)}"
        f"{_same_rate(where(rows, split='test'))}"
    )


def _same_rate(tested: list[Row]) -> str:
    pairs = [
        ours | {"ppo": theirs["avg"], "lead": ours["avg"] - theirs["avg"]}
        for ours, theirs in _pairs(tested, "gae_lambda", "learning_rate", "seed")
    ]
    pairs.sort(key=lambda row: (-row["gae_lambda"], row["method"], row["learning_rate"]))
    labels = {"method": "name", "learning rate": "learning_rate"}
    columns = {"PPO": ("ppo", ".3f"), "with search": ("avg", ".3f"), "against PPO": ("lead", "+.3f")}
    return f"\n\nThe test accuracy at the same learning rate:\n\n{summary(pairs, labels, columns)}" if pairs else ""


def _pairs(rows: list[Row], *shared: str) -> Iterator[tuple[Row, Row]]:
    """Each TTPO run, with the PPO run that has the same labels."""
    for ours in (row for row in rows if row["method"].startswith("TTPO")):
        for theirs in where(rows, method="PPO", **{label: ours[label] for label in shared}):
            yield ours, theirs


def _time(rows: list[Row], images: Path) -> str:
    ordered = sorted(rows, key=lambda row: -np.mean([each["share"] for each in where(rows, phase=row["phase"])]))
    return summary(ordered, {"phase": "phase"}, {"share of a step": ("share", ".1%"), "seconds": ("seconds", "~.3f")})


SECTIONS: dict[str, Callable[[list[Row], Path], str]] = {
    "gradients": _gradients,
    "budget": _budget,
    "scaling": _scaling,
    "position": _position,
    "bias": _bias,
    "training": _training,
    "time": _time,
}


def write_report(results: Path, page: Path) -> str:
    """Put the tables into a Markdown page and the plots into ``img`` beside it. Returns the tables."""
    found = {name: rows for name in SECTIONS if (rows := Store(results, name).rows())}
    if not found:
        raise ValueError(f"There are no results in {results}. Make some with: python -m benchmarks.language gradients")
    (page.parent / "img").mkdir(parents=True, exist_ok=True)
    sections = {name: SECTIONS[name](rows, page.parent / "img") for name, rows in found.items()}
    for name, text in sections.items():
        publish(page, name, text)
    return "\n\n".join(sections.values())
