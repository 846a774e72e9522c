"""The stateful wrappers of Gymnasium, SB3, sb3-contrib and the RL Zoo."""

import copy
import pickle
from functools import partial

import ale_py
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from rl_zoo3 import wrappers as zoo
from rl_zoo3.gym_patches import PatchedTimeLimit
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.monitor import Monitor

from sb3_ttpo.sim.hidden import is_fully_observed
from sb3_ttpo.sim.restorer import layers_of
from sb3_ttpo.snapshots import SnapshotWrapper

from .helpers import AsDict, actions_for, assert_detours_change_nothing, play

gym.register_envs(ale_py)


WRAPPERS = {
    "Autoreset": wrappers.Autoreset,
    "DelayObservation": partial(wrappers.DelayObservation, delay=3),
    "FrameStackObservation": partial(wrappers.FrameStackObservation, stack_size=3),
    "MaxAndSkipObservation": partial(wrappers.MaxAndSkipObservation, skip=3),
    "RecordEpisodeStatistics": wrappers.RecordEpisodeStatistics,
    "RepeatAction": lambda env: wrappers.RepeatAction(env, 3),
    "RescaleAction": partial(wrappers.RescaleAction, min_action=np.float32(0), max_action=np.float32(1)),
    "StickyAction": partial(wrappers.StickyAction, repeat_action_probability=0.4, repeat_action_duration=(1, 3)),
    "TimeAwareObservation": wrappers.TimeAwareObservation,
    "Monitor": Monitor,
    "MonitorSubclass": type("MonitorSubclass", (Monitor,), {}),
    "TimeFeatureWrapper": TimeFeatureWrapper,
    "PatchedTimeLimit": partial(PatchedTimeLimit, max_episode_steps=9),
    "ActionSmoothingWrapper": partial(zoo.ActionSmoothingWrapper, smoothing_coef=0.5),
    "DelayedRewardWrapper": partial(zoo.DelayedRewardWrapper, delay=4),
    "FrameSkip": zoo.FrameSkip,
    "HistoryWrapper": zoo.HistoryWrapper,
    "HistoryWrapperObsDict": lambda env: zoo.HistoryWrapperObsDict(AsDict(env)),
    "TruncatedOnSuccessWrapper": zoo.TruncatedOnSuccessWrapper,
}


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=17)


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrapper_is_exact(name):
    report, _ = assert_detours_change_nothing(lambda: WRAPPERS[name](pendulum()))
    assert report.deterministic == (name != "StickyAction")


def test_action_noise_from_the_global_stream_is_noise():
    assert not SnapshotWrapper(zoo.ActionNoiseWrapper(pendulum())).check().deterministic


@pytest.mark.slow
def test_gymnasiums_atari_preprocessing():
    def make():
        env = gym.make("BreakoutNoFrameskip-v4", max_episode_steps=300)
        return wrappers.FrameStackObservation(wrappers.AtariPreprocessing(env, terminal_on_life_loss=True), 4)

    assert_detours_change_nothing(make, steps=80, every=16, detour=3)


def test_collected_frames_are_the_trunks():
    env = SnapshotWrapper(gym.make("CartPole-v1", render_mode="rgb_array_list"))
    env.reset(seed=0)
    env.step(0)
    trunk = env.save()
    env.set_in_branch(True)
    env.step(1), env.reset()
    env.restore(trunk)
    env.set_in_branch(False)
    env.step(0)
    assert len(env.render()) == 3


def test_running_statistics_go_on_and_the_discounted_return_goes_back():
    observations = wrappers.NormalizeObservation(pendulum())
    rewards = wrappers.NormalizeReward(observations)
    env = SnapshotWrapper(rewards)
    env.reset(seed=0)
    assert env.check().deterministic
    play(env, actions_for(env.action_space, 3))
    start, discounted = env.save(), rewards.discounted_reward.copy()
    play(env, actions_for(env.action_space, 5))
    counts = observations.obs_rms.count, rewards.return_rms.count
    env.restore(start)
    assert (observations.obs_rms.count, rewards.return_rms.count) == counts
    assert rewards.discounted_reward == discounted


def test_a_monitors_running_episode_goes_back_and_its_records_do_not():
    monitor = Monitor(gym.make("CartPole-v1", max_episode_steps=6))
    env = SnapshotWrapper(monitor)
    env.reset(seed=0)
    play(env, [0, 1])
    start = env.save()
    for _ in range(3):
        play(env, [0, 1, 0, 1])
        env.restore(start)
    assert monitor.get_episode_rewards() == [6, 6, 6]
    assert monitor.get_total_steps() == 2 + 3 * 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_a_snapshot_wrapper_is_independent(clone):
    env = SnapshotWrapper(pendulum())
    env.reset(seed=0)
    env.save()
    twin, actions = clone(env), actions_for(env.action_space, 5)
    start, expected = twin.save(), play(twin, actions)
    twin.restore(start)
    assert play(twin, actions) == play(env, actions) == expected


def test_the_zoos_time_limit_hides_nothing_from_a_planner():
    env = gym.make("CartPole-v1")
    assert type(env).__module__.startswith("rl_zoo3")
    assert is_fully_observed(layers_of(env))
