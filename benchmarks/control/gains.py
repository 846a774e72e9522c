"""Each variant's normalised gain over PPO, in a suite whose tasks have budgets of their own."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import statistics
from benchmarks.control.budgets import planned_budgets
from benchmarks.control.results import Cell, Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES
from benchmarks.markdown import table


def gain_tables(store: Store, name: str) -> Iterator[str]:
    suite, plan = SUITES[name], planned_budgets(name, store)
    budgets = [Results(store, steps) for steps in sorted({int(r["steps"]) for r in store.rows() if r["suite"] == name})]
    equal_time = name == "confirm"
    rows: list[list[object]] = []
    for variant in (variant for variant in suite.variants if variant != "ppo"):
        arms = (name, "ppo"), (name, variant)
        cells = [(env, results) for env in suite.envs for results in budgets if results.shared_envs((env,), *arms)]
        for env, results in cells:
            shares, task = results.column(name, env, variant, "branch_share"), f"{env}, {results.steps:,}"
            gains = _gains(name, variant, [(env, results)], equal_time)
            rows.append([f"`{variant}`", task, len(shares), *gains, f"{shares.mean():.0%}"])
        planned = [(env, results) for env, results in cells if results.steps == plan.get(env)]
        if len(planned) > 1:
            gains = _gains(name, variant, planned, equal_time)
            rows.append([f"`{variant}`", f"mean of {len(planned)} tasks", "", *gains, ""])
    if rows:
        yield f"### Suite `{name}`\n\nA gain is (variant - `ppo`) / (the larger of the two - a random policy)."
        titles = ["final gain", "gain over the run"] + ["over SB3's `PPO` at equal time"] * equal_time
        yield table(["variant", "task, steps", "n", *titles, "branch steps"], rows)


def _gains(suite: str, variant: str, cells: Sequence[Cell], equal_time: bool) -> Iterator[str]:
    yield f"{gain(suite, variant, cells, 'eval_return'):+.1%}"
    yield f"{gain(suite, variant, cells, 'mean_return'):+.1%}"
    if equal_time:
        yield f"{gain(suite, variant, cells, 'eval_return', against=(variant, 'sb3_equal_time_return')):+.1%}"


def gain(
    suite: str, variant: str, cells: Sequence[Cell], column: str, against: tuple[str, str] | None = None
) -> statistics.Estimate:
    """:param against: the baseline's variant and column, by default ``ppo`` and the same column"""

    def runs(arm: str, column: str) -> list[np.ndarray]:
        return [results.column(suite, env, arm, column) for env, results in cells]

    random = [returns.mean() for returns in runs("ppo", "random_return")]
    return statistics.normalised_gain(runs(variant, column), runs(*against or ("ppo", column)), random)
