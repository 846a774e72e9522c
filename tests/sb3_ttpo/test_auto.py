"""What ``search="auto"`` chooses, and what the log says about it."""

from copy import deepcopy
from itertools import groupby

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.control.sparse_envs import DeepSea
from sb3_ttpo import TTPO, SnapshotWarning
from tests.sb3_ttpo.helpers import EAGER, SMALL, Hook, LedgerEnv, assert_same_weights, record_logs, weights_of
from tests.sb3_ttpo.sparse_envs import QUICK, Lock
from tests.sb3_ttpo.test_choice import saved
from tests.sb3_ttpo.test_strategies import FromTimeThree


@pytest.mark.parametrize(
    ("env", "chosen", "reason"),
    [
        ("CartPole-v1", "paper", "nothing shows reward to be rare"),
        ("Reacher-v5", "paper", "nothing shows reward to be rare"),
        ("Pendulum-v1", "paper", "nothing shows reward to be rare"),
        ("HalfCheetah-v5", "off", "episodes are too long for n_steps=1024"),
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
    assert model.active_search == model.strategy.chosen == chosen
    assert f"search={chosen!r}" in last_choice and reason in last_choice


@pytest.mark.parametrize("settings", [{}, {"max_searches": 3}, {"length_penalty": 1}, {"branch_horizon": 8}], ids=str)
@pytest.mark.parametrize("env", ["Hopper-v5", "Reacher-v5"])
def test_on_dense_tasks_it_is_the_papers_search_with_the_papers_arguments(env, settings):
    options = QUICK | {"n_epochs": 1, "snapshot_allowance": np.inf}
    auto = TTPO("MlpPolicy", env, **options, **settings).learn(2048)
    assert auto.search == "auto"
    assert_same_weights(auto, TTPO("MlpPolicy", env, search="paper", **options, **settings).learn(2048), atol=0)
    other = TTPO("MlpPolicy", env, search="paper" if settings else "off", **options).learn(2048)
    assert not np.array_equal(weights_of(auto), weights_of(other))


def test_naming_an_argument_of_the_paper_leaves_exploring_on():
    assert TTPO("MlpPolicy", Lock(), max_searches=7, **QUICK).learn(4096).active_search == "explore"


@pytest.mark.filterwarnings("error::sb3_ttpo.IdleSearchWarning", "error::sb3_ttpo.SnapshotWarning")
def test_where_episodes_are_too_long_it_is_ppo_and_saves_nothing_until_they_can_be_searched():
    off = TTPO("MlpPolicy", "Pendulum-v1", search="off", **SMALL).learn(15 * 64)
    auto = TTPO("MlpPolicy", "Pendulum-v1", **SMALL)
    rows = record_logs(auto)
    assert_same_weights(auto.learn(15 * 64), off, atol=0)
    assert {(row["search/strategy"], row["search/snapshot_seconds"]) for row in rows[1:]} == {("off", 0)}
    auto.branch_horizon = 8
    assert auto.learn(128).active_search == "paper"


def test_a_buffer_that_would_misread_branches_makes_the_default_ppo():
    class Own(RolloutBuffer):
        def compute_returns_and_advantage(self, *args, **kwargs):
            super().compute_returns_and_advantage(*args, **kwargs)

    with pytest.warns(SnapshotWarning, match="plain PPO.*overrides compute_returns"):
        model = TTPO("MlpPolicy", "CartPole-v1", rollout_buffer_class=Own, **SMALL).learn(192)
    assert model.active_search == "off"
    assert_same_weights(model, PPO("MlpPolicy", "CartPole-v1", rollout_buffer_class=Own, **SMALL).learn(192))


@pytest.mark.parametrize(
    ("search", "name"),
    [*((name, name) for name in ("paper", "peak", "explore", "pairs", "off")), (FromTimeThree, "FromTimeThree")],
)
@pytest.mark.parametrize("n_envs", [1, 3])
def test_every_search_has_a_name_and_a_best_episode_that_can_be_played_again(search, name, n_envs):
    env = VecNormalize(make_vec_env(lambda: LedgerEnv(11), n_envs))
    model = TTPO("MlpPolicy", env, search=search() if callable(search) else search, **SMALL | {"n_steps": 32})
    assert (model.active_search, model.best_episode) == (name, None)
    best = model.learn(1024).best_episode
    assert best.total_reward == best.actions.sum() - 11 >= max(map(max, env.env_method("get_episode_rewards")))
    assert best.observations[:, 1:].tolist() == [[t, best.actions[:t].sum()] for t in range(11)]
    assert len(set(best.observations[:, 0])) == 1
    assert 11 <= best.timestep <= model.num_timesteps


@pytest.mark.parametrize(("max_bytes", "has_observations"), [(1 << 26, True), (400, False)])
def test_the_best_episode_may_span_many_rollouts(max_bytes, has_observations, monkeypatch):
    monkeypatch.setattr("sb3_ttpo.collect.best.MAX_BYTES", max_bytes)
    env = make_vec_env("CartPole-v1", 5, seed=0)
    model = TTPO("MlpPolicy", env, search="off", **SMALL | {"n_steps": 4, "batch_size": 20}).learn(1500)
    best, replayed = model.best_episode, gym.make("CartPole-v1").unwrapped
    assert best.total_reward == len(best.actions) == max(max(each.episode_returns) for each in env.envs) > 30
    assert (best.observations is not None) == has_observations
    for step in range(len(best.actions) - 1) if has_observations else ():
        replayed.state = best.observations[step]
        assert replayed.step(best.actions[step])[0] == pytest.approx(best.observations[step + 1], abs=1e-5)
    assert len(model._runner.best._earlier) <= len(best.actions)


@pytest.mark.parametrize("how", ["set_env", "load", "edit", "callback"])
def test_nothing_that_it_learned_of_an_env_outlasts_a_change(how):
    env = Lock()
    model, old_code = TTPO("MlpPolicy", env, **QUICK | {"learning_rate": 0}).learn(3072), list(env.code)
    assert model.best_episode.actions.tolist() == old_code
    other = env if how in ("edit", "callback") else Lock()

    def change(*_):
        other.code = other.code[::-1]

    if how != "callback":
        change()
    model.set_env(other) if how == "set_env" else None
    model = TTPO.load(saved(model), other) if how == "load" else model
    model.learn(5120, Hook(lambda hook: change() if how == "callback" and hook.n_calls == 5 else None))
    paths = model.strategy.explore.paths.by_root.values()
    assert [path.steps.actions.tolist() for path in paths] == [old_code[::-1]] != [old_code]
    assert model.best_episode.actions.tolist() == old_code[::-1]


@pytest.mark.slow
def test_it_stops_exploring_once_the_policy_has_learned_and_starts_again_if_that_is_lost():
    model = TTPO("MlpPolicy", Lock(), **QUICK)
    untrained, rows = deepcopy(model.policy.state_dict()), record_logs(model)
    model.learn(40_000)
    assert [name for name, _ in groupby(row["search/strategy"] for row in rows)] == ["paper", "explore", "paper"]
    assert evaluate_policy(model, make_vec_env(Lock), 20, deterministic=False)[0] >= 0.9
    model.policy.load_state_dict(untrained)
    model.lr_schedule = lambda _: 0.0  # Or imitation would bring the way back first.
    assert model.learn(4096, reset_num_timesteps=False).active_search == "explore"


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
