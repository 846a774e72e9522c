"""What ``search="auto"`` chooses, and what the log says about it."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.control.sparse_envs import DeepSea
from sb3_ttpo import TTPO
from tests.sb3_ttpo.helpers import EAGER, SMALL, LedgerEnv, assert_same_weights, record_logs
from tests.sb3_ttpo.sparse_envs import QUICK
from tests.sb3_ttpo.test_choice import saved


@pytest.mark.parametrize(
    ("env", "chosen", "reason"),
    [
        ("CartPole-v1", "peak", "may end early"),
        ("LunarLander-v3", "peak", "may end early"),
        ("Reacher-v5", "off", "only by the time limit"),
        ("Pendulum-v1", "off", "only by the time limit"),
        ("MountainCar-v0", "explore", "episodes returned -200"),
        ("FrozenLake8x8-v1", "explore", "episodes returned 0"),
        ("Acrobot-v1", "explore", "steps earned -1"),
        ("MountainCarContinuous-v0", "explore", "costs of acting"),
        (lambda: DeepSea(20), "explore", "costs of acting"),
    ],
)
def test_it_chooses_by_what_it_sees_and_says_why(env, chosen, reason, capsys):
    env = VecNormalize(make_vec_env(env, seed=0), norm_obs=env != "FrozenLake8x8-v1")
    model = TTPO("MlpPolicy", env, verbose=1, **QUICK | {"n_steps": 1024, "n_epochs": 1}).learn(3072)
    last_choice = [line for line in capsys.readouterr().out.splitlines() if line.startswith("TTPO chose")][-1]
    assert model.strategy.chosen == chosen
    assert f"search={chosen!r}" in last_choice and reason in last_choice


@pytest.mark.parametrize(("env", "same_as"), [("Hopper-v5", "peak"), ("Reacher-v5", "off")])
def test_on_dense_tasks_it_trains_exactly_as_its_choice_does(env, same_as):
    auto, chosen, other = (
        TTPO("MlpPolicy", env, search=search, **QUICK | {"n_epochs": 1}).learn(2048)
        for search in ("auto", same_as, {"peak": "off", "off": "peak"}[same_as])
    )
    assert_same_weights(auto, chosen, atol=0)
    with pytest.raises(AssertionError):
        assert_same_weights(auto, other)


def test_a_search_argument_assigned_later_gives_the_peak_search_as_released():
    assigned, named = TTPO("MlpPolicy", "Pendulum-v1", **QUICK), TTPO("MlpPolicy", "Pendulum-v1", **QUICK)
    assigned.branch_horizon = 16
    assert assigned.learn(1024).rollout_buffer.in_branch.any()
    assert not named.learn(1024).rollout_buffer.in_branch.any()


@pytest.mark.slow
def test_a_model_that_already_solves_its_task_is_not_harmed():
    def score(model):
        return evaluate_policy(model, make_vec_env("CartPole-v1", 5, seed=1), 10, deterministic=False)[0]

    solved = TTPO("MlpPolicy", "CartPole-v1", search="off", seed=0).learn(60_000)
    assert score(solved) == 500
    model = TTPO.load(saved(PPO.load(saved(solved))), gym.make("CartPole-v1"), search="auto")
    rows = record_logs(model)
    assert score(model.learn(20_000)) == 500
    assert np.mean([row["search/branch_share"] for row in rows[-3:]]) < 0.15


def test_no_branch_wins_while_every_return_is_the_same():
    model = TTPO("MlpPolicy", VecNormalize(make_vec_env("MountainCar-v0")), **SMALL | EAGER | {"n_steps": 2048})
    rows = record_logs(model)
    model.learn(4096)
    assert [row["search/branch_win_rate"] for row in rows] == [0, 0]


def test_a_branch_wins_by_the_envs_own_rewards():
    env = VecNormalize(make_vec_env(LedgerEnv))
    model = TTPO("MlpPolicy", env, gamma=1, **SMALL | EAGER | {"n_steps": 512, "max_searches": 1}).learn(1)
    searched = [tree for tree in model.rollout_buffer.trees if len(tree) > 1 and tree.rows[1][-1] < 511]
    expected = [[tree.actions(1).sum() > tree.actions(0)[tree.depth(1) :].sum()] for tree in searched]
    assert [tree.branch_won for tree in searched] == expected
    assert 0 < np.mean(expected) < 1
