import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule

from benchmarks.control.budgets import budget_on
from benchmarks.control.equal_time import train_for
from benchmarks.control.results import Results
from benchmarks.control.store import Store
from benchmarks.control.suites import runs_of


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
        store.add(run, {"random_return": -100}, curve, "0000000")
    assert budget_on("Ant-v5", Results(store, 500_000)) == budget


def test_ppo_on_a_clock_gets_whole_updates_and_its_whole_schedule(monkeypatch):
    rates, train = [], PPO.train

    def logged_train(model):
        train(model)
        rates.append(model.policy.optimizer.param_groups[0]["lr"])

    monkeypatch.setattr(PPO, "train", logged_train)
    settings = {"policy": "MlpPolicy", "n_steps": 64, "n_epochs": 1, "learning_rate": LinearSchedule(1e-3, 0, 1)}
    train_for(10, make_vec_env("CartPole-v1"), settings | {"seed": 0}, clock=lambda: 3.0 * len(rates))
    assert rates == pytest.approx([1e-3, 7e-4, 4e-4, 1e-4])
