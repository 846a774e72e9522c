"""Rebuild the tables and plots from the result files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import statistics
from benchmarks.control import plots
from benchmarks.control.atari_scores import game_name, read_scores
from benchmarks.control.confirm import confirm_details
from benchmarks.control.gains import gain_tables
from benchmarks.control.noisy_report import noisy_table
from benchmarks.control.results import Results
from benchmarks.control.sparse_report import sparse_tables
from benchmarks.control.store import Store
from benchmarks.control.suites import GRID_TASKS, MUJOCO_TASKS, SUITES
from benchmarks.control.tasks import ATARI_TASKS
from benchmarks.machine import manual_for
from benchmarks.markdown import publish, table

Arm = tuple[str, str]  # suite, variant
Runs = list[np.ndarray]  # by task and seed
PPO, PAPER, SB3 = ("paper", "ppo"), ("paper", "paper"), ("sb3", "sb3_ppo")


def _score(results: Results, env: str, arm: Arm) -> str:
    returns = results.column(arm[0], env, arm[1])
    return f"{statistics.mean(returns):,.0f} (n={len(returns)})" if len(returns) else "-"


def _runs(results: Results, envs: list[str], arm: Arm, other: Arm, column: str = "eval_return") -> tuple[Runs, Runs]:
    ours, theirs = ([results.column(suite, env, variant, column) for env in envs] for suite, variant in (arm, other))
    return ours, theirs


def _gain(results: Results, envs: list[str], arm: Arm, column: str = "eval_return") -> str:
    return f"{statistics.relative_gain(*_runs(results, envs, arm, PPO, column=column)):+.1%}"


def _paper(results: Results, folder: Path) -> Iterator[str]:
    if not (envs := results.shared_envs(MUJOCO_TASKS, PPO, PAPER)):
        return
    yield f"### The paper's settings against PPO, {results.steps:,} steps"
    rows = []
    for env in envs:
        share = f"{results.column('paper', env, 'paper', 'branch_share').mean():.1%}"
        rows.append([env, _score(results, env, PPO), _score(results, env, PAPER), _gain(results, [env], PAPER), share])
    rows.append(["mean of tasks", "", "", _gain(results, envs, PAPER), ""])
    iqms = [statistics.bootstrap([_scaled(results, env, arm) for env in envs], statistics.iqm) for arm in (PPO, PAPER)]
    rows.append(["IQM (random 0, `ppo` mean 1)", *(f"{estimate:.2f}" for estimate in iqms), "", ""])
    yield table(["task", "`ppo`", "`paper`", "gain", "branch steps"], rows)

    if len(envs) > 1:
        yield "How far the mean gain rests on one task, and on the kind of interval:"
        groups = {"all": envs} | {f"without {env}": [other for other in envs if other != env] for env in envs}
        rows = [[name, _gain(results, group, PAPER), _welch_gain(results, group)] for name, group in groups.items()]
        yield table(["tasks", "bootstrap", "Welch"], rows)

    yield "The gain in training episodes, over the whole run and over its tail, the last 100 updates:"
    columns = ("mean_return", "tail_return", "tail_return_with_branches")
    rows = [
        [name, *(_gain(results, group, PAPER, column) for column in columns), _effect_of_logging(results, group)]
        for name, group in ({env: [env] for env in envs} | {"mean of tasks": envs}).items()
    ]
    yield table(["task", "whole run", "tail", "tail, branches counted", "what counting them adds"], rows)
    yield _curves(results, envs, [PPO, PAPER], folder, "paper")


def _welch_gain(results: Results, envs: list[str], column: str = "eval_return", over: Arm = PPO) -> str:
    ours, theirs = _runs(results, envs, PAPER, over, column=column)
    return f"{statistics.difference(ours, theirs, relative=True):+.1%}"


def _effect_of_logging(results: Results, envs: list[str]) -> str:
    """Both tails come from the same run, so the spread between seeds cancels."""
    changes = []
    for env in envs:
        trunk = results.column("paper", env, "paper", "tail_return")
        changes.append((results.column("paper", env, "paper", "tail_return_with_branches") - trunk) / np.abs(trunk))
    return f"{statistics.bootstrap(changes, statistics.mean_of_tasks):+.1%}"


def _scaled(results: Results, env: str, arm: Arm) -> np.ndarray:
    random = results.column(PPO[0], env, PPO[1], "random_return").mean()
    return (results.column(arm[0], env, arm[1]) - random) / (results.column(PPO[0], env, PPO[1]).mean() - random)


def _baseline(results: Results) -> Iterator[str]:
    if envs := results.shared_envs(MUJOCO_TASKS, PPO, SB3):
        yield f"### Our `ppo` against SB3's own class, {results.steps:,} steps"
        leads = {env: statistics.difference(*_runs(results, [env], SB3, PPO)) for env in envs}
        rows = [[env, _score(results, env, PPO), _score(results, env, SB3), f"{leads[env]:+,.0f}"] for env in envs]
        yield table(["task", "`ppo`", "SB3's `PPO`", "SB3's lead (Welch)"], rows)


def _ablation(results: Results) -> Iterator[str]:
    columns = ("eval_return", "tail_return")
    gains, leads = [], []
    for variant in SUITES["ablation"].variants:
        name, arm = f"`{variant}`", ("ablation", variant)
        envs = results.shared_envs(MUJOCO_TASKS, PPO, arm)
        for env in envs:
            share = f"{results.column('ablation', env, variant, 'branch_share').mean():.1%}"
            changes = [_gain(results, [env], arm, column) for column in columns]
            gains.append([name, env, _score(results, env, arm), *changes, share])
        if len(envs) > 1:
            gains.append([name, "mean of tasks", "", *(_gain(results, envs, arm, column) for column in columns), ""])
        if envs := results.shared_envs(MUJOCO_TASKS, PAPER, arm):
            changes = [_welch_gain(results, envs, column, over=arm) for column in columns]
            leads.append([name, ", ".join(envs), *changes])
    if gains:
        yield f"### Ablations, {results.steps:,} steps"
        yield table(["variant", "task", "return", "gain over `ppo`", "gain in the tail", "branch steps"], gains)
    if leads:
        yield "The gain of the full method, `paper`, over each ablation, averaged over the tasks (Welch):"
        yield table(["over", "tasks", "final", "tail"], leads)


def _grid(results: Results, folder: Path) -> Iterator[str]:
    envs = [env for env in GRID_TASKS if any(results.count("grid", env, cell) for cell in SUITES["grid"].variants)]
    if envs:
        name = f"grid_{results.steps}.png"
        plots.draw_grid(results, envs, folder / name)
        yield f"### The grid, {results.steps:,} steps\n\n![Return by length penalty and searches](img/{name})"


def _atari(results: Results, folder: Path, scores: dict[str, tuple[float, float]] | None) -> Iterator[str]:
    arms = [("atari", variant) for variant in SUITES["atari"].variants]
    if not (envs := [env for env in ATARI_TASKS if any(results.shared_envs((env,), arm) for arm in arms)]):
        return
    yield f"### Atari, {results.steps:,} steps"
    rows = [[env, *(_score(results, env, arm) for arm in arms)] for env in envs]
    yield table(["game", *(f"`{variant}`" for _, variant in arms)], rows)
    rows = []
    for arm in arms[1:]:
        if games := results.shared_envs(ATARI_TASKS, arms[0], arm):
            ours, theirs = ({env: results.column(s, env, v) for env in games} for s, v in (arm, arms[0]))
            signs = [np.sign(ours[env].mean() - theirs[env].mean()) for env in games]
            record = "-".join(str(signs.count(sign)) for sign in (1, -1, 0))
            rows.append([f"`{arm[1]}`", record, _human_iqm(ours, scores), _human_iqm(theirs, scores)])
    yield table(["variant", "wins-losses-ties against `ppo`", "human-normalised IQM", "that of `ppo`"], rows)
    yield _curves(results, envs, arms, folder, "atari")


def _human_iqm(returns: dict[str, np.ndarray], scores: dict[str, tuple[float, float]] | None) -> str:
    if scores is None:
        return "needs `--atari-scores`"
    strata = []
    for env, values in returns.items():
        if game_name(env) not in scores:
            raise ValueError(f"The file of --atari-scores has no row for {env}. Add the game {game_name(env)!r}.")
        random, human = scores[game_name(env)]
        strata.append((values - random) / (human - random))
    return f"{statistics.bootstrap(strata, statistics.iqm):.3f}"


def _curves(results: Results, envs: list[str], arms: list[Arm], folder: Path, suite: str) -> str:
    name = f"{suite}_{results.steps}.png"
    plots.draw_curves([(env, results) for env in envs], arms, folder / name)
    return f"![Learning curves](img/{name})"


def write_report(store: Store, page: Path, atari_scores: Path | None = None) -> str:
    """Put the tables into a Markdown page and the plots into ``img`` beside it. Returns the tables.

    Those of the tasks with rare rewards go into the manual's ``explore.md``, and those of noisy ones into ``pairs.md``.
    """
    scores = None if atari_scores is None else read_scores(atari_scores)
    budgets = sorted({int(row["steps"]) for row in store.rows()}, reverse=True)
    if not budgets:
        raise ValueError(f"There are no runs in {store.folder}. Make some with: python -m benchmarks.control run paper")
    images = page.parent / "img"
    images.mkdir(parents=True, exist_ok=True)
    sections: list[str] = []
    for steps in budgets:
        results = Results(store, steps)
        sections += [*_paper(results, images), *_baseline(results), *_ablation(results)]
        sections += [*_grid(results, images), *_atari(results, images, scores)]
    sections += [*gain_tables(store, "dev"), *gain_tables(store, "confirm"), *confirm_details(store, images)]
    text = "\n\n".join(sections) + "\n"
    publish(page, "control", text)
    manual = manual_for(page)
    for suite, sparse_table in sparse_tables(store):
        publish(manual / ("results.md" if suite == "minatar" else "explore.md"), suite, sparse_table)
    if noisy := noisy_table(store, manual / "img"):
        publish(manual / "pairs.md", "noisy", noisy)
    return text
