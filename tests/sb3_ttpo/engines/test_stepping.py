"""The lean step gives what SB3's own wrappers give, to the bit."""

from types import FunctionType

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from sb3_ttpo import SnapshotSubprocVecEnv
from sb3_ttpo.sim.stepping import make_stepper
from tests.sb3_ttpo.conftest import IS_OLDEST
from tests.sb3_ttpo.helpers import OBSERVATION_SPACES, noise_env


def state_of(env, result):
    observations, rewards, dones, infos = result
    for info in infos:
        info.get("episode", {}).pop("t", None)
    arrays = [observations, rewards, dones]
    if isinstance(env, VecNormalize):
        arrays += [env.returns, env.get_original_obs(), env.get_original_reward()]
        for running in [env.ret_rms, *([env.obs_rms] if env.norm_obs else [])]:
            arrays += [running.mean, running.var, running.count]
    return [(np.asarray(array).dtype, np.shape(array), np.asarray(array).tobytes()) for array in arrays], infos


@pytest.mark.parametrize(("n_envs", "may_compile"), [(1, True), (1, False), (3, True)])
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Humanoid-v5"])
@pytest.mark.parametrize(
    "normalize",
    [None, {}, {"clip_obs": 1.0, "clip_reward": 0.3}, {"norm_obs": False}, {"norm_reward": False}, {"training": False}],
    ids=str,
)
def test_same_results_as_sb3(env_id, n_envs, may_compile, normalize):
    def make():
        env = make_vec_env(env_id, n_envs, seed=0, env_kwargs={"max_episode_steps": 20})
        env = env if normalize is None else VecNormalize(env, **normalize)
        env.reset()
        return env

    ours, theirs = make(), make()
    step = make_stepper(ours, may_compile)
    # Old releases of VecNormalize are not among those that the lean step copies.
    assert step != ours.step or (normalize is not None and IS_OLDEST)
    theirs.action_space.seed(0)
    for _ in range(50):
        actions = np.array([theirs.action_space.sample() for _ in range(n_envs)])
        np.testing.assert_equal(state_of(ours, step(actions)), state_of(theirs, theirs.step(actions)))


@pytest.mark.slow
def test_same_results_as_sb3_over_workers():
    workers = {"vec_env_cls": SnapshotSubprocVecEnv, "vec_env_kwargs": {"n_workers": 1, "start_method": "fork"}}
    ours, theirs = (VecNormalize(make_vec_env("CartPole-v1", 3, seed=0, **workers)) for _ in range(2))
    step = make_stepper(ours)
    assert step != ours.step and (ours.reset() == theirs.reset()).all()
    for _ in range(30):
        np.testing.assert_equal(state_of(ours, step(np.ones(3, int))), state_of(theirs, theirs.step(np.ones(3, int))))
    ours.close()
    theirs.close()


def test_infos_are_copied_as_deeply_as_sb3_copies_them():
    class Reusing(gym.Wrapper):
        def step(self, action):
            *result, _ = self.env.step(action)
            return *result, shared

    shared = {"array": np.zeros(1), "nested": {"list": [0]}}
    env = make_vec_env("CartPole-v1", wrapper_class=Reusing)
    env.reset()
    (info,) = make_stepper(env)(np.array([0]))[3]
    shared["array"][0] = shared["nested"]["list"][0] = 1
    assert (info["array"][0], info["nested"]["list"]) == (0, [0])


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_anything_else_is_stepped_by_its_own_method():
    class Custom(VecNormalize):
        pass

    patched = VecNormalize(noise_env())
    patched.normalize_reward = abs
    stacks = [Custom(noise_env()), patched, VecNormalize(VecMonitor(noise_env()))]
    for env in stacks:
        assert make_stepper(env) == env.step


def test_dict_observations_are_sb3s_too():
    ours, theirs = (noise_env(2, observation_space=OBSERVATION_SPACES["dict"]) for _ in range(2))
    ours.reset(), theirs.reset()
    step = make_stepper(ours)
    assert step != ours.step
    results = [(step(np.array([0, 1]))[:3], theirs.step(np.array([0, 1]))[:3]) for _ in range(30)]
    np.testing.assert_equal(*zip(*results, strict=True))


@pytest.mark.parametrize(("cls", "method"), [(DummyVecEnv, "step_wait"), (VecNormalize, "_update_reward")])
def test_another_release_of_sb3_is_stepped_by_its_own_method(cls, method, monkeypatch):
    env, original = VecNormalize(noise_env()), getattr(cls, method)
    assert make_stepper(env) != env.step
    monkeypatch.setattr(cls, method, FunctionType(cls.reset.__code__, original.__globals__))  # SB3's, but other code
    assert make_stepper(env) == env.step
