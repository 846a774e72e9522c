"""One line for each candidate that lost in the suite ``dev``. The code of a run is in the commit that its row names."""

from collections.abc import Iterator

from benchmarks.control.gains import gain
from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES
from benchmarks.markdown import table

DROPPED = {
    "unweighted": "A: 7 searches, zero baseline, mean backup, no weights",
    "unweighted_max": "A with max backup",
    "unweighted_selective": "A with max backup and the mean baseline",
    "unweighted_capped": "A with branches held to 30% of steps",
    "unweighted_horizon": "A with 1 search and `branch_horizon=64`",
    "tempered": "A with weights `W ** 0.5`",
    "annealed": "A with `W ** beta`, beta rising from 0 to 1",
    "adaptive": "the same, with beta lower where late states surprise the critic more",
    "uncertain_sites": "1 weighted search, at the first state that surprises the critic",
    "restarts": "B: A with no backup",
    "unweighted_chains": "B, with sites chosen under mean backup",
    "restarts_early": "B with `length_penalty=0.2`",
    "restarts_late": "B with `length_penalty=1`",
    "restarts_random": "B with random sites",
    "restarts_few": "`restarts_early` with 2 searches",
    "restarts_long": "`restarts_early` for episodes of 100 steps or more",
    "restarts_by_length": "B with a search for every 50 steps of the episode",
    "restarts_best": "B from the state of highest value, peak or not",
    "restarts_last_good": "B from the last state valued as highly as the start",
}


def dropped_table(store: Store) -> Iterator[str]:
    budgets = {env: Results(store, steps) for env, steps in SUITES["dev"].budgets().items()}
    rows = []
    for variant, idea in DROPPED.items():
        if any(gains := [_gain(results, env, variant) for env, results in budgets.items()]):
            rows.append([f"`{variant}`", idea, *gains])
    if rows:
        yield "The candidates that were dropped, with their gain over the run (and their seeds):"
        yield table(["variant", "idea", *budgets], rows)


def _gain(results: Results, env: str, variant: str) -> str:
    if not results.shared_envs((env,), ("dev", "ppo"), ("dev", variant)):
        return ""
    over_the_run = gain("dev", variant, [(env, results)], "mean_return")
    return f"{over_the_run.value:+.0%} ({results.count('dev', env, variant)})"
