"""Each variant's normalised gain over PPO, in a suite whose tasks have budgets of their own."""

from collections.abc import Iterator, Sequence

from benchmarks import statistics
from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES
from benchmarks.markdown import table

Cell = tuple[str, Results]  # an env, and the runs of one budget


def gain_tables(store: Store, name: str) -> Iterator[str]:
    suite = SUITES[name]
    budgets = [Results(store, steps) for steps in sorted({int(r["steps"]) for r in store.rows() if r["suite"] == name})]
    rows: list[list[object]] = []
    for variant in (variant for variant in suite.variants if variant != "ppo"):
        arms = (name, "ppo"), (name, variant)
        cells = [(env, results) for env in suite.envs for results in budgets if results.shared_envs((env,), *arms)]
        for env, results in cells:
            shares, task = results.column(name, env, variant, "branch_share"), f"{env}, {results.steps:,}"
            gains = _gains(name, variant, [(env, results)])
            rows.append([f"`{variant}`", task, len(shares), *gains, f"{shares.mean():.0%}"])
        planned = [(env, results) for env, results in cells if results.steps == suite.steps_on(env)]
        if len(planned) > 1:
            rows.append([f"`{variant}`", f"mean of {len(planned)} tasks", "", *_gains(name, variant, planned), ""])
    if rows:
        yield f"### Suite `{name}`\n\nA gain is (variant - `ppo`) / (the larger of the two - a random policy)."
        yield table(["variant", "task, steps", "n", "final gain", "gain over the run", "branch steps"], rows)


def _gains(suite: str, variant: str, cells: Sequence[Cell]) -> Iterator[str]:
    random = [results.column(suite, env, "ppo", "random_return").mean() for env, results in cells]
    for column in ("eval_return", "mean_return"):
        ours, ppo = ([results.column(suite, env, arm, column) for env, results in cells] for arm in (variant, "ppo"))
        yield f"{statistics.normalised_gain(ours, ppo, random):+.1%}"
