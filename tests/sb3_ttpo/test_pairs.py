"""``search="pairs"``: a sibling meets the trunk's luck, all other luck is fresh, and only advantages change."""

import random
from copy import deepcopy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_ttpo import TTPO, Pairs, Restart, SnapshotSubprocVecEnv, Strategy
from tests.sb3_ttpo.helpers import SMALL, Hook, NoiseEnv, assert_same_weights, collect, record_logs

MODULE_RNG = np.random.default_rng(5)
SOURCES = {
    "np_random": lambda env: env.np_random.random(),
    "held": lambda env: env.held.random(),
    "random": lambda env: random.random(),
    "np.random": lambda env: np.random.rand(),
    "module": lambda env: MODULE_RNG.random(),
    "torch": lambda env: th.rand(1, dtype=th.float64).item(),
}


class Dice(gym.Env):
    """The reward is the number drawn, plus ``skill`` for action 1. With ``may_quit``, action 0 may end the episode."""

    observation_space = gym.spaces.Box(0, 100, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, source="np_random", length=20, skill=0.0, luck=1.0, may_quit=False, crowd=0):
        self.source, self.length, self.skill, self.luck, self.may_quit = source, length, skill, luck, may_quit
        self.crowd = [[] for _ in range(crowd)]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None or not hasattr(self, "held"):
            self.held = random.Random(seed or 0)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        number = SOURCES[self.source](self)
        quits = self.may_quit and action == 0 and self.time % 3 == 0
        reward = self.luck * number + self.skill * int(action)
        return np.array([self.time], np.float32), reward, bool(quits or self.time == self.length), False, {"n": number}


def dice(n_envs=1, **settings):
    return make_vec_env(Dice, n_envs, seed=0, env_kwargs=settings)


def pairs_in(buffer):
    """For each sibling: its env, the rows of the trunk's steps that it repeats, and its own rows."""
    for tree in buffer.trees:
        for rows in tree.rows[1:]:
            times = buffer.unflattened_observations()[:, tree.env, 0]
            earlier = tree.rows[0][tree.rows[0] < rows[0]]
            yield tree.env, earlier[times[earlier] >= times[rows[0]]], rows


def numbers_and_buffers(model, rollouts):
    numbers, buffers = [], []

    def step(callback):
        numbers.append([info["n"] for info in callback.locals["infos"]])

    keep = Hook(step, rollout_end=lambda _: buffers.append(deepcopy(model.rollout_buffer)))
    model.learn(rollouts * model.n_steps * model.n_envs, keep)
    return np.reshape(numbers, (rollouts, model.n_steps, model.n_envs)), buffers


def assert_luck_is_shared_in_pairs_alone(model):
    numbers, buffers = numbers_and_buffers(model, 3)
    for drawn, buffer in zip(numbers, buffers, strict=True):
        assert buffer.in_branch.mean() > 0.35
        for env, trunk, sibling in pairs_in(buffer):
            shared = min(len(trunk), len(sibling))
            assert shared and (drawn[trunk[:shared], env] == drawn[sibling[:shared], env]).all()
    on_trunks = np.concatenate([drawn[~buffer.in_branch] for drawn, buffer in zip(numbers, buffers, strict=True)])
    assert len(set(on_trunks)) == len(on_trunks)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("fast_mlp", [True, False])
def test_siblings_share_their_luck_and_trunks_never_meet_any_twice(source, fast_mlp):
    env = dice(3, source=source, may_quit=True)
    model = TTPO("MlpPolicy", env, search=Pairs(8), fast_mlp=fast_mlp, snapshot_allowance=np.inf, **SMALL)
    assert_luck_is_shared_in_pairs_alone(model)


@pytest.mark.slow
def test_so_they_do_in_workers():
    env = SnapshotSubprocVecEnv([partial(Dice, "np.random")] * 2, "fork")
    try:
        assert_luck_is_shared_in_pairs_alone(TTPO("MlpPolicy", env, search=Pairs(8), **SMALL))
    finally:
        env.close()


@pytest.mark.parametrize("source", ["np_random", "random"])
def test_and_where_saves_are_dear(source):
    env = dice(2, source=source, crowd=100)
    assert_luck_is_shared_in_pairs_alone(TTPO("MlpPolicy", env, search=Pairs(8), snapshot_allowance=np.inf, **SMALL))


def test_siblings_act_anew_where_the_env_draws_from_the_policys_generator():
    (buffer,) = collect(TTPO("MlpPolicy", dice(source="torch"), search=Pairs(8), fast_mlp=False, **SMALL), 1)
    same = np.concatenate([buffer.actions[a, env] == buffer.actions[b, env] for env, a, b in pairs_in(buffer)])
    assert 0.2 < same.mean() < 0.8


def test_an_env_that_seeds_a_global_generator_at_each_reset_keeps_its_fixed_trace():
    class Fixed(Dice):
        def reset(self, **kwargs):
            np.random.seed(7)
            return super().reset(**kwargs)

    model = TTPO("MlpPolicy", DummyVecEnv([partial(Fixed, "np.random", 4)]), search=Pairs(2), **SMALL)
    numbers, _ = numbers_and_buffers(model, 2)
    assert set(numbers[1].ravel()) == set(np.random.RandomState(7).rand(4))


def test_the_trunk_is_the_episode_that_ppo_would_have_met():
    numbers, buffers = numbers_and_buffers(TTPO("MlpPolicy", dice(), search=Pairs(8), **SMALL), 2)
    on_trunk = np.concatenate([drawn[~each.in_branch] for drawn, each in zip(numbers, buffers, strict=True)])
    theirs, _ = numbers_and_buffers(PPO("MlpPolicy", dice(), **SMALL), 2)
    assert (on_trunk == theirs.ravel()[: len(on_trunk)]).all()


def test_advantages_lose_c_times_the_siblings_and_value_targets_stay():
    model = TTPO("MlpPolicy", dice(2, length=8, skill=0.2), search="pairs", **SMALL | {"n_steps": 320})
    (buffer,) = collect(model, 1)
    plain = np.zeros_like(buffer.advantages)  # Each stretch is a whole episode here.
    for env, *both in pairs_in(buffer):
        for rows in both:
            running, next_value = 0.0, 0.0
            for row in rows[::-1]:
                error = buffer.rewards[row, env] + model.gamma * next_value - buffer.values[row, env]
                plain[row, env] = running = error + model.gamma * model.gae_lambda * running
                next_value = buffer.values[row, env]
    siblings = np.zeros_like(plain)
    for env, first, second in pairs_in(buffer):
        siblings[first, env], siblings[second, env] = plain[second, env], plain[first, env]
    coefficient = np.polyfit(siblings.ravel(), plain.ravel(), 1)[0]
    assert 0.5 < coefficient < 1 and (buffer.weights == 1).all()
    np.testing.assert_allclose(buffer.returns, plain + buffer.values, atol=1e-4)
    np.testing.assert_allclose(buffer.advantages, plain - coefficient * siblings, atol=1e-4)


def test_a_sibling_is_not_cut_short_by_the_end_of_the_trunks_episode():
    buffers = collect(TTPO("MlpPolicy", dice(may_quit=True), search=Pairs(12), **SMALL), 3)
    assert any(len(sibling) > len(trunk) for buffer in buffers for _, trunk, sibling in pairs_in(buffer))


@pytest.mark.parametrize("n_steps", [1, 2, 5, 33])
def test_any_n_steps(n_steps):
    model = TTPO("MlpPolicy", dice(2), search="pairs", n_steps=n_steps, batch_size=2 * n_steps, n_epochs=1, seed=0)
    for buffer in collect(model, 6):
        assert (buffer.in_branch.sum(axis=0) == n_steps // 2).all()


def test_a_seed_repeats_its_run_and_a_zip_keeps_the_horizon(tmp_path):
    first, second = (TTPO("MlpPolicy", dice(source="random"), search=Pairs(5), **SMALL).learn(128) for _ in range(2))
    assert_same_weights(first, second, atol=0)
    first.save(tmp_path / "model")
    loaded = TTPO.load(tmp_path / "model", dice()).learn(64)
    assert (loaded.search, loaded.strategy.horizon) == ("pairs", 5)
    assert_same_weights(PPO.load(tmp_path / "model"), first)


def test_stopping_or_evaluating_in_a_sibling_does_no_harm():
    model = TTPO("MlpPolicy", dice(2, source="random"), search=Pairs(8), **SMALL)
    model.learn(64, Hook(lambda callback: callback.n_calls < 12))
    model.learn(256, Hook(lambda callback: callback.n_calls != 12 or model.env.reset() is not None))
    assert_luck_is_shared_in_pairs_alone(model)


def test_same_luck_must_be_declared():
    class Undeclared(Pairs):
        repeats_luck = False

    with pytest.raises(ValueError, match="repeats_luck = True"):
        TTPO("MlpPolicy", dice(), search=Undeclared(), **SMALL).learn(64)


def test_fresh_luck_after_a_rewind_is_fresh():
    class Alternating(Strategy):
        repeats_luck, at, count = True, None, 0

        def keep(self, step):
            return [self.at is None]

        def trunk_steps(self, env):
            return 6

        def observe(self, segment):
            self.at = self.at or segment.checkpoints[0]

        def next_start(self, env):
            self.count += self.at is not None
            return self.at and Restart(self.at, steps=2, same_luck=self.count % 2 == 1)

    for source in ("np_random", "random"):
        model = TTPO(
            "MlpPolicy", dice(source=source), search=Alternating(), **SMALL | {"n_steps": 14, "batch_size": 14}
        )
        numbers = numbers_and_buffers(model, 1)[0].ravel().tolist()
        assert numbers[:2] == numbers[6:8] == numbers[10:12]
        assert len(set(numbers)) == 10


def choices(env, rollouts):
    model = TTPO("MlpPolicy", env, n_steps=1024, batch_size=256, n_epochs=4, learning_rate=3e-3, gamma=0.5, seed=0)
    model.clip_range = lambda _: 1e-3  # The policy stays random.
    rows = record_logs(model)
    model.learn(1024 * rollouts)
    return [row["search/strategy"] for row in rows], rows


def test_auto_keeps_pairs_where_luck_is_most_of_an_advantage():
    chosen, rows = choices(dice(skill=0.05), 6)
    assert chosen == ["paper", *["pairs"] * 5]
    assert rows[-1]["search/kept_variance"] < 0.2


def test_auto_tries_pairs_ever_more_rarely_where_it_is_not(monkeypatch):
    class Skill(NoiseEnv):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, 10.0 * (int(action) - 1), *rest

    said = []
    monkeypatch.setattr("stable_baselines3.common.logger.Logger.info", lambda _, message: said.append(message))
    chosen, _ = choices(make_vec_env(Skill, seed=0), 20)
    assert np.diff([number for number, name in enumerate(chosen) if name == "pairs"])[:2].tolist() == [5, 9]
    assert any(message.endswith("Pairs removed too little noise") for message in said)


def test_auto_says_when_it_could_not_measure_pairs(monkeypatch):
    said = []
    monkeypatch.setattr("stable_baselines3.common.logger.Logger.info", lambda _, message: said.append(message))
    monkeypatch.setattr("sb3_ttpo.sim.simulator.Simulator.can_save", lambda *_: False)
    choices(dice(skill=0.05), 8)
    assert any(message.endswith("to measure pairs") for message in said)
    assert not any("too little noise" in message for message in said)


def test_auto_never_tries_them_on_a_deterministic_env():
    assert "pairs" not in choices("CartPole-v1", 3)[0]
