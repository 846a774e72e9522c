from dataclasses import replace

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule

from benchmarks.control.budgets import planned_budgets
from benchmarks.control.equal_time import train_for
from benchmarks.control.report import write_report
from benchmarks.control.store import Store
from benchmarks.control.suites import runs_of
from benchmarks.control.training import execute


@pytest.mark.parametrize(
    ("curves", "budget"),
    [
        ([[-90, -40, 0, 0, 0], [-90, -20, -20, 0, -50]], 300_000),
        ([[np.nan, -20, np.nan, 0, 0], [np.nan, np.nan, -90, 0, 0]], 200_000),
        ([[-110, -120, -130, -140, -150]] * 2, 500_000),
    ],
)
def test_a_budget_ends_three_quarters_of_the_way_to_ppos_best(tmp_path, curves, budget):
    store = Store(tmp_path)
    for run, curve in zip(runs_of("pilot", ["Ant-v5"]), curves, strict=True):
        with pytest.raises(ValueError, match=r"Ant-v5 has no budget.*run pilot"):
            runs_of("confirm", ["Ant-v5"], steps=planned_budgets("confirm", store))
        store.add(run, {"random_return": -100}, curve, "0000000")
    runs = runs_of("confirm", ["Ant-v5"], steps=planned_budgets("confirm", store))
    assert {run.steps for run in runs} == {budget}
    assert {run.seed for run in runs}.isdisjoint(run.seed for run in runs_of("pilot"))


def test_the_report_has_the_gain_at_equal_steps_and_at_equal_time(tmp_path):
    store, envs = Store(tmp_path), ["Ant-v5", "Swimmer-v5"]
    for run in runs_of("pilot", envs):
        store.add(run, {"random_return": 0}, [1, 1], "0000000")
    for run in runs_of("confirm", envs, seeds=1, steps=planned_budgets("confirm", store)):
        figures = {"eval_return": 90, "mean_return": 7, "random_return": 0, "branch_share": 0.5, "cpu_seconds": 4}
        if run.variant == "default":
            figures |= {"eval_return": 100, "sb3_equal_time_return": 50 if run.env == "Ant-v5" else 100}
            figures |= {"cpu_seconds": 5, "sb3_equal_time_steps": 100_000}
        store.add(run, figures, [1, 2], "0000000")
    report = write_report(store, tmp_path / "page.md")
    assert "| `default` | Ant-v5, 250,000 | 1 | +10.0% | +0.0% | +50.0% | 50% |" in report
    assert "| `default` | mean of 2 tasks |  | +10.0% | +0.0% | +25.0% |  |" in report
    assert "| Ant-v5 | 0 | 90 | 100 | 50 | 40% | 1.25 | +10.0% |" in report
    assert (tmp_path / "img" / "confirm.png").exists()


def test_a_tasks_row_ends_with_the_mean_gain_of_the_other_tasks(tmp_path):
    store, returns = Store(tmp_path), {"Ant-v5": 100, "Swimmer-v5": 200}
    for run in runs_of("pilot", list(returns)):
        store.add(run, {"random_return": 0}, [1, 1], "0000000")
    others = ("mean_return", "branch_share", "cpu_seconds", "sb3_equal_time_return", "sb3_equal_time_steps")
    for run in runs_of("confirm", list(returns), seeds=1, steps=planned_budgets("confirm", store)):
        figures = {"eval_return": 90 if run.variant == "ppo" else returns[run.env], "random_return": 0}
        store.add(run, figures | dict.fromkeys(others, 1), [1, 2], "0000000")
    report = write_report(store, tmp_path / "page.md")
    assert "| Ant-v5 | 0 | 90 | 100 | 1 | 0% | 1.00 | +55.0% |" in report
    assert "| Swimmer-v5 | 0 | 90 | 200 | 1 | 0% | 1.00 | +10.0% |" in report


@pytest.mark.slow
def test_a_run_of_the_defaults_is_followed_by_sb3s_ppo():
    (run,) = runs_of("confirm", ["Ant-v5"], ["default"], seeds=1, steps=2048)
    figures, _ = execute(replace(run, env="Hopper-v5"))  # The suite's own tasks are kept unseen.
    assert figures["branch_share"] > 0
    assert figures["sb3_equal_time_steps"] >= 2048 and figures["sb3_equal_time_return"] > 0


def test_ppo_on_a_clock_gets_whole_updates_and_its_whole_schedule(monkeypatch):
    rates, train = [], PPO.train

    def logged_train(model):
        train(model)
        rates.append(model.policy.optimizer.param_groups[0]["lr"])

    monkeypatch.setattr(PPO, "train", logged_train)
    settings = {"policy": "MlpPolicy", "n_steps": 64, "n_epochs": 1, "learning_rate": LinearSchedule(1e-3, 0, 1)}
    train_for(10, make_vec_env("CartPole-v1"), settings | {"seed": 0}, clock=lambda: 3.0 * len(rates))
    assert rates == pytest.approx([1e-3, 7e-4, 4e-4, 1e-4])
