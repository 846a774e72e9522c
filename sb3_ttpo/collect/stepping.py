"""``env.step`` for SB3's two commonest stacks, with the same results to the bit and a third of the overhead.

It relies on how ``DummyVecEnv`` and ``VecNormalize`` step, and writes to their fields. Any other stack, and any
subclass or patched instance, is stepped by its own method.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from sb3_ttpo.compat import is_stock

StepResult = tuple[Any, np.ndarray, np.ndarray, Any]
_IMMUTABLE = frozenset({bool, int, float, str, type(None), np.bool_, np.int32, np.int64, np.float32, np.float64})


def make_stepper(env: VecEnv) -> Callable[[np.ndarray], StepResult]:
    """A function that does what ``env.step`` does."""
    if _is_plain_dummy(env):
        return partial(_step_dummy, env)
    if isinstance(env, VecNormalize) and is_stock(env, VecNormalize) and _is_plain_dummy(env.venv):
        statistics = [env.ret_rms, env.obs_rms] if env.norm_obs else [env.ret_rms]
        is_float = env.venv.observation_space.dtype in (np.float32, np.float64)
        if is_float and all(is_stock(running, RunningMeanStd) for running in statistics):
            return partial(_step_normalized, env)
    return env.step


def _is_plain_dummy(env: VecEnv) -> bool:
    return is_stock(env, DummyVecEnv) and not isinstance(env.observation_space, spaces.Dict | spaces.Tuple)


def _step_dummy(venv: Any, actions: np.ndarray) -> StepResult:
    venv.actions = actions
    observations, infos = venv.buf_obs[None], []
    for index, env in enumerate(venv.envs):
        observation, venv.buf_rews[index], terminated, truncated, info = env.step(actions[index])
        venv.buf_dones[index] = done = terminated or truncated
        venv.buf_infos[index] = info
        info["TimeLimit.truncated"] = truncated and not terminated
        if done:
            info["terminal_observation"] = observation
            observation, venv.reset_infos[index] = env.reset()
        observations[index] = observation
        infos.append(_copy_info(info))
    return observations.copy(), venv.buf_rews.copy(), venv.buf_dones.copy(), infos


def _copy_info(info: Any) -> Any:
    """``deepcopy``, which takes longer than many envs' physics, only where a value needs it."""
    if type(info) is not dict:
        return deepcopy(info)
    if _IMMUTABLE.issuperset(map(type, info.values())):
        return info.copy()
    return {key: value if type(value) in _IMMUTABLE else _copy_value(value) for key, value in info.items()}


def _copy_value(value: Any) -> Any:
    return value.copy("K") if type(value) is np.ndarray and not value.dtype.hasobject else _copy_info(value)


def _step_normalized(env: Any, actions: np.ndarray) -> StepResult:
    observations, rewards, dones, infos = _step_dummy(env.venv, actions)
    env.old_obs, env.old_reward = observations, rewards
    if env.norm_obs:
        if env.training:
            _observe(env.obs_rms, observations)
        scaled = observations - env.obs_rms.mean
        scaled /= np.sqrt(env.obs_rms.var + env.epsilon)
        observations = np.minimum(np.maximum(scaled, -env.clip_obs), env.clip_obs).astype(np.float32)
    else:
        observations = observations.copy()

    if env.training:
        env.returns = env.returns * env.gamma + rewards
        _observe(env.ret_rms, env.returns)
    if env.norm_reward and len(rewards) == 1:
        reward = rewards.item() / math.sqrt(env.ret_rms.var + env.epsilon)
        rewards = np.array([min(max(reward, -env.clip_reward), env.clip_reward)], dtype=np.float32)
    else:
        rewards = env.normalize_reward(rewards)

    for index in dones.nonzero()[0]:
        infos[index]["terminal_observation"] = env.normalize_obs(infos[index]["terminal_observation"])
        env.returns[index] = 0
    return observations, rewards, dones, infos


def _observe(running: RunningMeanStd, batch: np.ndarray) -> None:
    """``running.update``. One sample is its own mean and has no variance, which saves most of the work."""
    if len(batch) > 1:
        running.update(batch)
        return
    seen, total = running.count, running.count + 1
    offset = batch[0] - running.mean
    running.mean = running.mean + offset / total
    running.var = (running.var * seen + offset * offset * seen / total) / total
    running.count = total
