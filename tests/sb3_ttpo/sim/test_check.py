"""The replay test tells deterministic envs from random ones, and leaves no trace."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.atari_wrappers import StickyActionEnv
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

from sb3_ttpo.snapshots import SnapshotWrapper, VecSnapshot, check_snapshots

from .helpers import Walk, actions_for, play, vec_actions, vec_step, walk

MODULE_RNG = np.random.default_rng(0)
SOURCES = {
    "np_random": lambda self, _: self.np_random.random(),
    "rare": lambda self, _: self.np_random.random() < 0.005,
    "random": lambda self, _: random.random(),
    "numpy": lambda self, _: np.random.rand(),
    "torch": lambda self, _: torch.rand(1).item(),
    "module": lambda self, _: MODULE_RNG.random(),
    "space": lambda self, _: self.action_space.sample(),
    "RandomState": lambda self, _: self.legacy.rand(),
    "torch.Generator": lambda self, _: torch.rand(1, generator=self.generator).item(),
    "late": lambda self, _: self.np_random.random() if self.t == self.length else 0,
}


def build(self):
    self.legacy, self.generator = np.random.RandomState(0), torch.Generator().manual_seed(0)
    self.action_space.seed(0)


def seed_everything():
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    MODULE_RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


@pytest.mark.parametrize("source", SOURCES)
def test_each_source_of_noise_is_found_and_left_where_it_was(source):
    runs = []
    for checked in (False, True):
        seed_everything()
        env = walk(SOURCES[source], build)()
        env.reset(seed=0)
        env.step(1)
        if checked:
            assert not check_snapshots(env).deterministic
        runs.append([play(env, [1] * 30), random.random(), np.random.rand(), torch.rand(1), env.action_space.sample()])
    assert runs[0] == runs[1]


def test_a_global_generator_is_followed_only_if_the_code_can_draw_from_it():
    """Reading one takes ten times as long as a cheap step."""
    followed = [SnapshotWrapper(walk(advance)())._own.outside_rngs for advance in (Walk.advance, SOURCES["numpy"])]
    assert list(map(len, followed)) == [0, 1]


@pytest.mark.parametrize("wrapper", [StickyActionEnv, getattr(gym.wrappers, "StickyAction", StickyActionEnv)])
def test_sticky_actions_are_noise(wrapper):
    assert not check_snapshots(wrapper(Walk(), 0.25)).deterministic
    assert check_snapshots(wrapper(Walk(), 0.0)).deterministic


def test_a_random_start_is_deterministic_even_if_no_seed_controls_it():
    env = walk(Walk.advance, begin=lambda self: setattr(self, "position", np.random.default_rng().random()))()
    assert check_snapshots(env).deterministic


def test_an_unseeded_env_that_first_draws_in_a_step():
    def reset(self, *, seed=None, options=None):
        self.t = self.position = 0
        return np.zeros(2), {}

    assert not check_snapshots(walk(SOURCES["np_random"], reset=reset)()).deterministic


def test_an_env_declared_noisy_is_taken_on_trust():
    report = check_snapshots(walk(lambda self, _: np.random.default_rng().random(), snapshot_noisy=True)())
    assert not report.deterministic
    assert "declared noisy" in report.reason


def test_one_random_env_makes_the_vec_env_random():
    kwargs = iter([False, False, True])
    venv = make_vec_env(lambda: gym.make("FrozenLake-v1", is_slippery=next(kwargs)), 3, seed=0)
    assert not check_snapshots(venv).deterministic


@pytest.mark.parametrize(
    ("space", "width"),
    [(gym.spaces.Discrete(3), 3), (gym.spaces.MultiDiscrete([3, 2]), 5), (gym.spaces.MultiBinary(2), 4)],
)
def test_only_allowed_actions_are_taken(space, width):
    class Masked(Walk):
        def build(self):
            self.action_space = space

        def action_masks(self):
            return np.isin(np.arange(width), [self.t % 2, width - 1] if width > 3 else [self.t % 2])

        def step(self, action):
            assert np.ravel(action).tolist() == [self.t % 2, 1][: np.size(action)]
            return super().step(0)

    assert check_snapshots(Unknown(make_vec_env(Masked, 2))).deterministic


class Unknown(VecEnvWrapper):
    """Makes the check step the whole stack."""

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.filterwarnings("ignore:.*already wrapped")
@pytest.mark.parametrize("steps_before", [None, 0, 30])
def test_no_trace_in_a_full_stack(tmp_path, steps_before):
    def inner(env):
        env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(env))
        return gym.wrappers.RecordEpisodeStatistics(env, stats_key="own")

    runs = []
    for folder, checked in ((tmp_path / "a", False), (tmp_path / "b", True)):
        kwargs = {"monitor_dir": str(folder), "monitor_kwargs": {"allow_early_resets": False}, "wrapper_class": inner}
        base = make_vec_env("CartPole-v1", 2, seed=0, **kwargs)
        monitor = VecMonitor(base, str(folder / "vec"))
        normalize = VecNormalize(monitor)
        venv = Unknown(VecFrameStack(normalize, 2))
        actions = vec_actions(venv, 100)
        if steps_before is not None:
            venv.reset()
            for action in actions[:steps_before]:
                venv.step(action)
        if checked:
            assert check_snapshots(venv).deterministic
        if steps_before is None:
            venv.reset()
        seen = [vec_step(venv, action)[0] for action in actions]
        files = [
            [line.split(",")[:2] for line in path.read_text().splitlines()[1:]] for path in sorted(folder.iterdir())
        ]
        records = [venv.env_method(name) for name in ("get_episode_rewards", "get_total_steps")]
        statistics = pickle.dumps([normalize.obs_rms.mean, normalize.ret_rms.var, monitor.episode_count])
        runs.append([seen, files, records, statistics, venv.get_attr("return_queue"), base.action_space.sample()])
    assert runs[0] == runs[1]


def test_an_envs_own_error_comes_through_and_leaves_it_as_it_was():
    venv = make_vec_env(walk(lambda self, _: 1 / (5 - self.t)), seed=0)
    venv.reset()
    with VecSnapshot(venv) as snapshots, pytest.raises(ZeroDivisionError):
        snapshots.check()
    assert venv.get_attr("t") == [0]
    assert "step" not in vars(venv.envs[0])


def test_the_check_is_not_shown_in_a_window():
    env = gym.make("CartPole-v1", render_mode="human")
    check_snapshots(env)
    assert env.unwrapped.screen is None
    assert env.render_mode == "human"
    env.reset(seed=0)
    play(env, actions_for(env.action_space, 1))
    assert env.unwrapped.screen is not None
    env.close()
