"""The tables that give each variant's mean on each task."""

from collections.abc import Iterator

from benchmarks import statistics
from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES
from benchmarks.markdown import table

# For each suite, the figure that it is judged by.
FIGURES = dict.fromkeys(("sparse_dev", "sparse_check", "sparse_test", "sparse_parts"), "success_rate")
FIGURES |= dict.fromkeys(
    ("sparse_plain", "robots_dev", "robots_parts", "robots_test", "everyday", "minatar"), "eval_return"
)
NOT_RUN = "not run"


def sparse_tables(store: Store) -> Iterator[tuple[str, str]]:
    """The name and the table of each suite that has runs. A cell is the mean over seeds, with its 95% interval."""
    for name, figure in FIGURES.items():
        suite, rows, columns = SUITES[name], [], []
        for env, steps in suite.budgets().items():
            runs = [Results(store, steps).column(name, env, variant, figure) for variant in suite.variants]
            if any(map(len, runs)):
                cells = [_cell(statistics.mean(each), figure) if len(each) else NOT_RUN for each in runs]
                seeds = "/".join(dict.fromkeys(str(len(each)) for each in runs if len(each)))
                rows.append([env.rpartition("/")[2], f"{steps:,}", seeds, *cells])
                columns.append(runs)
        if len(rows) > 1 and figure == "success_rate":
            means = [
                f"{statistics.bootstrap(strata, statistics.mean_of_tasks):.2f}" if all(map(len, strata)) else NOT_RUN
                for strata in zip(*columns, strict=True)
            ]
            rows.append(["mean", "", "", *means])
        if any(len(runs[0]) for runs in columns):  # Baselines alone show nothing.
            yield name, table(["task", "steps", "seeds", *(f"`{variant}`" for variant in suite.variants)], rows)


def _cell(estimate: statistics.Estimate, figure: str) -> str:
    if figure == "success_rate":
        return f"{estimate.within(0, 1):.2f}"
    return f"{estimate:.{2 if abs(estimate.value) <= 1 else 1 if abs(estimate.value) < 20 else 0}f}"
