"""The tasks with rare rewards, and the baseline with a count bonus."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from minigrid.minigrid_env import MiniGridEnv

from benchmarks.control import training
from benchmarks.control.bonus import CALIBRATION_STEPS, CountBonus
from benchmarks.control.sparse_envs import DeepSea, make_sparse_env
from benchmarks.control.sparse_report import sparse_tables
from benchmarks.control.store import Store
from benchmarks.control.suites import runs_of
from benchmarks.control.tasks import SPARSE_TASKS
from sb3_ttpo import check_snapshots

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("name", [name for name in SPARSE_TASKS if name.startswith("MiniGrid")])
def test_the_quick_view_is_minigrids_own(name):
    env, rng = make_sparse_env(name, 0), np.random.default_rng(0)
    base = env.unwrapped
    for seed in range(10):
        env.reset(seed=seed)
        for action in rng.integers(6, size=100):
            # A random walk would never leave the first room.
            MiniGridEnv.place_agent(base, top=(1, 1), size=(base.width - 2, base.height - 2))
            env.step(action)
            np.testing.assert_equal(base.gen_obs(), type(base).gen_obs(base))


def test_exactly_one_sequence_of_actions_solves_deep_sea():
    env, returns = make_sparse_env("DeepSea6", 3), {True: [], False: []}
    for actions in product(range(2), repeat=6):
        env.reset()
        steps = [env.step(action) for action in actions]
        assert [step[2] for step in steps] == [False] * 5 + [True]
        returns[steps[-1][4]["is_success"]].append(sum(step[1] for step in steps))
    assert returns[True] == [pytest.approx(0.99)]
    assert max(returns[False]) == 0


@pytest.mark.parametrize(("episodic", "expected"), [(True, [1, 1, 1]), (False, [1, 2**-0.5, 3**-0.5])])
def test_the_bonus_falls_with_the_root_of_the_visits(episodic, expected):
    env = CountBonus(gym.wrappers.TransformReward(DeepSea(4), lambda _: 0), size=0.5, episodic=episodic)
    rewards = []
    for _ in range(CALIBRATION_STEPS + 3):
        env.reset()
        rewards.append(env.step(0)[1])
    assert rewards[-3:] == pytest.approx(0.5 * np.array(expected))


@pytest.mark.slow
@pytest.mark.parametrize("name", SPARSE_TASKS)
def test_every_task_restores_exactly(name):
    assert check_snapshots(make_sparse_env(name, 0)).deterministic


def test_the_report_averages_seeds_and_then_tasks(tmp_path):
    store = Store(tmp_path)
    for run in runs_of("sparse_dev", envs=["DeepSea30", "PointMaze_Medium-v3"], seeds=2):
        rate = (run.variant == "default") * (1.0 if run.env == "DeepSea30" else 0.4 + 0.2 * run.seed)
        store.add(run, {"success_rate": rate}, [], "abc")
    ((name, table),) = sparse_tables(store)
    rows = [[cell.split()[0] for cell in line.split("|") if cell.strip()] for line in table.splitlines()[2:]]
    assert name == "sparse_dev"
    assert rows == [
        ["DeepSea30", "150,000", "2", "1.00", "0.00", "0.00"],
        ["PointMaze_Medium-v3", "200,000", "2", "0.50", "0.00", "0.00"],
        ["mean", "0.75", "0.00", "0.00"],
    ]


@pytest.mark.slow
def test_the_quiet_log_sees_the_episodes_and_branches_that_a_callback_does(monkeypatch):
    (run,) = runs_of("sparse_dev", ["DeepSea30"], ["default"], seeds=1, steps=6144)
    quiet, _ = training.execute(run)
    monkeypatch.setattr(training, "SPARSE_TASKS", ())
    watched, _ = training.execute(run)
    assert quiet["branch_share"] > 0
    for name in ("branch_share", "mean_return", "eval_return"):
        assert quiet[name] == pytest.approx(watched[name], abs=1e-5), name


def test_a_variant_that_lacks_runs_gets_no_mean(tmp_path):
    store = Store(tmp_path)
    for run in runs_of("sparse_test", ["MiniGrid-UnlockPickup-v0", "DeepSea50"], ["default", "ppo"], seeds=1)[:3]:
        store.add(run, {"success_rate": 0.5}, [], "abc")
    ((_, table),) = sparse_tables(store)
    assert table.splitlines()[-2:] == [
        "| DeepSea50 | 1,500,000 | 1 | 0.50 | not run | not run |",
        "| mean |  |  | 0.50 | not run | not run |",
    ]
