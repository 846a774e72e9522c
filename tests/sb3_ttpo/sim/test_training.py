"""Hard envs through real training: each stored transition must be one that the env can really make."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from sb3_ttpo import TTPO
from sb3_ttpo.snapshots import SnapshotError, SnapshotSubprocVecEnv
from tests.sb3_ttpo.helpers import EAGER

from .helpers import Walk, walk
from .test_own_methods import with_methods
from .test_python_envs import Everything
from .test_simulators import RandomizedCheetah
from .test_tables import Painter

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*fork")]


class Count(BaseCallback):
    """Counts steps by where they were taken, and checks that each observation follows from the one before."""

    def __init__(self, follows=None):
        super().__init__()
        self.follows, self.branch_steps = follows, 0

    def _on_step(self):
        self.branch_steps += np.array(self.locals["in_branch"], dtype=int)
        return True

    def _on_rollout_end(self):
        buffer = self.model.rollout_buffer
        if self.follows:
            assert self.follows(buffer.observations, buffer.actions[..., 0], buffer.rewards).all()


def train(venv, callback=None, steps=512, **kwargs):
    settings = EAGER | {"max_searches": 2, "branch_selection": "random", "n_epochs": 1, "seed": 0}
    model = TTPO("MlpPolicy", venv, **{"n_steps": 128, **settings, **kwargs})
    return model.learn(steps, callback)


def as_cost(env):
    """An untrained critic expects about 0, so costs make every suffix look worth a retry."""
    return gym.wrappers.TransformReward(env, lambda reward: -abs(reward))


def vectorized(env, cls):
    kwargs = {} if cls is DummyVecEnv else {"start_method": "fork"}
    return make_vec_env(env, 2, 0, wrapper_class=as_cost, vec_env_cls=cls, vec_env_kwargs=kwargs)


class Ledger(Walk):
    """Its value is the last value plus the action, but only if the hidden level is restored."""

    def begin(self):
        self.level = {"cells": np.zeros(self.length + 1)}
        self.level["cells"][0] = self.position

    def advance(self, action):
        self.level["cells"][self.t] = action
        return self.level["cells"].sum()


@pytest.mark.parametrize("cls", [DummyVecEnv, SubprocVecEnv, SnapshotSubprocVecEnv])
def test_every_transition_is_real_and_monitors_count_the_trunk(cls):
    venv = vectorized(Ledger, cls)
    count = Count(lambda observations, actions, rewards: -rewards == observations[..., 1] + actions)
    model = train(venv, count)
    model.learn(256, count, reset_num_timesteps=False)
    assert count.branch_steps.min() > 50
    assert (384 - count.branch_steps).tolist() == venv.env_method("get_total_steps")
    assert {length for lengths in venv.env_method("get_episode_lengths") for length in lengths} == {Ledger.length}
    venv.close()


@pytest.mark.parametrize(
    "make",
    [
        Everything,
        Painter,
        with_methods(),
        lambda: gym.wrappers.TimeLimit(RandomizedCheetah(), 20),
        lambda: gym.make("LunarLander-v3", max_episode_steps=30),
        lambda: gym.make("BipedalWalker-v3", max_episode_steps=30),
    ],
    ids=["python", "grid", "own", "mujoco", "lander", "walker"],
)
def test_hard_envs_train_over_two_calls(make):
    venv, count = make_vec_env(make, seed=0, wrapper_class=as_cost), Count()
    train(venv, count, steps=128, snapshot_allowance=np.inf).learn(128, count, reset_num_timesteps=False)
    assert count.branch_steps[0] > 20
    assert venv.env_method("get_total_steps") == [256 - count.branch_steps[0]]


def test_a_refused_env_trains_without_search():
    cls = walk(lambda self, _: next(self.script), lambda self: setattr(self, "script", iter(range(10**6))))
    with pytest.raises(SnapshotError, match="max_searches=0"):
        train(make_vec_env(cls))
    assert train(make_vec_env(cls), steps=128, max_searches=0).num_timesteps == 128


@pytest.mark.parametrize("cls", [SubprocVecEnv, SnapshotSubprocVecEnv])
def test_a_worker_that_dies_during_a_branch_ends_the_training(cls, tmp_path):
    class Kill(BaseCallback):
        def _on_step(self):
            if self.locals["in_branch"][0]:
                venv.processes[1].kill()
            return True

    venv, kill = vectorized(Ledger, cls), Kill()
    try:
        with pytest.raises(EOFError, match="worker of env 1 has died"):
            train(venv, kill)
        kill.model.save(tmp_path / "model")
        assert venv.get_attr("t", [0]) == [0]  # back at the start of the trunk's next episode
    finally:
        venv.processes[0].kill()
