"""The table and the plot of the suite with noisy envs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import statistics
from benchmarks.control import plots
from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import SUITES
from benchmarks.markdown import table

NEVER = 1.1  # stands for a curve that does not get there


def share_to_reach(curves: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The share of the steps after which each curve first reaches its goal, with straight lines between the stages."""
    stages, reached = curves.shape[-1], curves >= goals[..., None]
    after = reached.argmax(axis=-1)
    high, low = (np.take_along_axis(curves, np.maximum(at, 0)[..., None], -1)[..., 0] for at in (after, after - 1))
    part = np.where(high > low, (goals - low) / np.where(high > low, high - low, 1), 1.0)
    return np.where(reached.any(axis=-1), (after + part) / stages, NEVER)


def _steps_needed(ours: np.ndarray, baseline: np.ndarray, seeds: Sequence[np.ndarray]) -> np.ndarray:
    return share_to_reach(ours[seeds[0]].mean(axis=-2), baseline[seeds[0]].mean(axis=-2)[..., -1])


def _share(estimate: statistics.Estimate) -> str:
    return f"{estimate:.0%}".replace(f"{NEVER:.0%}", "never")


def noisy_table(store: Store, images: Path) -> str | None:
    """None if there are no runs. Arms are paired by seed, which fixes their scoring's luck."""
    name, suite, rows = "noisy", SUITES["noisy"], []
    results = Results(store, max(suite.budgets().values()))
    if not (envs := results.shared_envs(suite.envs, (name, "ppo"), (name, "default"))):
        return None
    for env in envs:
        seeds = min(results.count(name, env, variant) for variant in suite.variants)
        ours, baseline = (results.curves(name, env, variant)[:seeds] for variant in ("default", "ppo"))
        digits = ".3f" if abs(baseline.mean()) < 1 else ",.1f" if abs(baseline.mean()) < 1000 else ",.0f"
        gain = statistics.mean(ours[:, -1] - baseline[:, -1])
        needed = [partial(_steps_needed, curves, baseline) for curves in (ours, baseline)]
        shares = [_share(statistics.bootstrap([np.arange(seeds)], each)) for each in needed]
        paired = results.column(name, env, "default", "paired_share").mean()
        rows.append([env, seeds, f"{paired:.0%}", f"{baseline[:, -1].mean():{digits}}", f"{gain:+{digits}}", *shares])
    arms = [(name, variant) for variant in suite.variants]
    plots.draw_stages([(env, results) for env in envs], arms, images / f"{name}.png")
    titles = ["task", "seeds", "rollouts in pairs", "`ppo`'s final return", "`default`'s gain"]
    return table([*titles, "steps to `ppo`'s final return", "`ppo`'s own"], rows)
