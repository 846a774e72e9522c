"""``env.step`` for the commonest stacks, with the same results to the bit and a fraction of the overhead.

It relies on how ``DummyVecEnv`` and ``VecNormalize`` step, and writes to their fields. Any other stack, any subclass or
patched instance, and any release of SB3 whose stepping differs from the tested one, is stepped by its own method.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecNormalize

from sb3_ttpo.compat import checksum_of, is_stock
from sb3_ttpo.engines.compiled import layout
from sb3_ttpo.engines.compiled.network import kernels
from sb3_ttpo.sim.workers.vec_env import SnapshotSubprocVecEnv

StepResult = tuple[Any, np.ndarray, np.ndarray, Any]
_IMMUTABLE = frozenset({bool, int, float, str, type(None), np.bool_, np.int32, np.int64, np.float32, np.float64})
# The methods that this module stands in for, and their checksums in the releases that it was tested against.
COPIED: dict[type, tuple[str, set[int]]] = {
    DummyVecEnv: ("step step_async step_wait _save_obs _obs_from_buf", {0xFCDDB5D2}),
    VecNormalize: (
        "step step_async step_wait _update_reward normalize_obs _normalize_obs normalize_reward",
        {0xEE323364},
    ),
    RunningMeanStd: ("update update_from_moments", {0x7B59B296}),
}


def make_stepper(env: VecEnv, may_compile: bool = False) -> Callable[..., StepResult]:
    """A function that does what ``env.step`` does.

    :param may_compile: whether it may use compiled code, which is worth loading only if the engine needs it too
    """
    if _is_as_tested(env, DummyVecEnv) and not isinstance(env.observation_space, spaces.Tuple):
        return partial(_step_dummy, env)
    if isinstance(env, VecNormalize) and _is_as_tested(env, VecNormalize):
        is_dummy = _is_as_tested(env.venv, DummyVecEnv)
        space, statistics = env.venv.observation_space, [env.ret_rms, env.obs_rms] if env.norm_obs else [env.ret_rms]
        if (
            (is_dummy or (is_stock(env.venv, SubprocVecEnv, SnapshotSubprocVecEnv) and env.num_envs > 1))
            and space.dtype in (np.float32, np.float64)
            and all(_is_as_tested(each, RunningMeanStd) for each in statistics)
        ):
            is_one_vector = may_compile and env.num_envs == 1 and len(space.shape or ()) == 1
            normalize_one = kernels("normalizing").normalize_one if is_one_vector else None
            step = partial(_step_dummy, env.venv) if is_dummy else env.venv.step
            return partial(_step_normalized, env, step, normalize_one)
    return env.step


def is_one_lean_env(env: Any) -> bool:
    """Whether it holds one env with a vector for observations, and `make_stepper` stands in for all its layers."""
    space = env.unwrapped.observation_space
    if env.num_envs != 1 or not isinstance(space, spaces.Box) or len(space.shape) != 1:
        return False
    statistics = vars(env)["obs_rms"] if isinstance(env, VecNormalize) and env.norm_obs else None
    if statistics is not None and not statistics.mean.shape == statistics.var.shape == space.shape:
        return False
    return env.observation_space.shape == space.shape and isinstance(make_stepper(env), partial)


def _is_as_tested(instance: object, cls: type) -> bool:
    names, checksums = COPIED[cls]
    return is_stock(instance, cls) and checksum_of(*(getattr(cls, name, None) for name in names.split())) in checksums


def _step_dummy(venv: Any, actions: np.ndarray, taken: Any = None) -> StepResult:
    venv.actions = actions
    observations, rewards, dones, infos = venv.buf_obs.get(None), venv.buf_rews, venv.buf_dones, []
    for index, env in enumerate(venv.envs):
        observation, rewards[index], terminated, truncated, info = taken[index] if taken else env.step(actions[index])
        dones[index] = done = terminated or truncated
        venv.buf_infos[index] = info
        info["TimeLimit.truncated"] = truncated and not terminated
        if done:
            info["terminal_observation"] = observation
            observation, venv.reset_infos[index] = env.reset()
        if observations is None:
            for key, part in venv.buf_obs.items():
                part[index] = observation[key]
        else:
            observations[index] = observation
        infos.append(_copy_info(info))
    if observations is None:
        return (
            type(venv.buf_obs)([(k, part.copy()) for k, part in venv.buf_obs.items()]),
            rewards.copy(),
            dones.copy(),
            infos,
        )
    return observations.copy(), rewards.copy(), dones.copy(), infos


def _copy_info(info: Any) -> Any:
    """``deepcopy``, which takes longer than many envs' physics, only where a value needs it."""
    if type(info) is not dict:
        return deepcopy(info)
    if _IMMUTABLE.issuperset(map(type, info.values())):
        return info.copy()
    return {key: value if type(value) in _IMMUTABLE else _copy_value(value) for key, value in info.items()}


def _copy_value(value: Any) -> Any:
    return value.copy("K") if type(value) is np.ndarray and not value.dtype.hasobject else _copy_info(value)


def _step_normalized(env: Any, step: Any, normalize_one: Any, *arguments: Any) -> StepResult:
    observations, rewards, dones, infos = step(*arguments)
    env.old_obs, env.old_reward = observations, rewards
    if not env.norm_obs:
        observations = observations.copy()
    elif normalize_one is not None and env.obs_rms.mean.shape == env.obs_rms.var.shape == observations.shape[1:]:
        running, raw, observations = env.obs_rms, observations, np.empty(observations.shape, np.float32)
        mean, variance, is_training = running.mean.astype(float), running.var.astype(float), bool(env.training)
        normalize_one(
            raw,
            mean,
            variance,
            float(running.count),
            is_training,
            float(env.epsilon),
            float(env.clip_obs),
            observations,
        )
        if is_training:
            running.mean, running.var, running.count = mean, variance, running.count + 1
    else:
        if env.training:
            _observe(env.obs_rms, observations)
        scaled = observations - env.obs_rms.mean
        scaled /= np.sqrt(env.obs_rms.var + env.epsilon)
        observations = np.minimum(np.maximum(scaled, -env.clip_obs), env.clip_obs).astype(np.float32)

    rewards = _scale_one_reward(env, rewards) if len(rewards) == 1 else _scale_rewards(env, rewards)
    for index, is_done in enumerate(dones.tolist()):
        if is_done:
            infos[index]["terminal_observation"] = env.normalize_obs(infos[index]["terminal_observation"])
            env.returns[index] = 0
    return observations, rewards, dones, infos


def _scale_rewards(env: Any, rewards: np.ndarray) -> np.ndarray:
    if env.training:
        env.returns = env.returns * env.gamma + rewards
        _observe(env.ret_rms, env.returns)
    if env.norm_reward:
        rewards = rewards / np.sqrt(env.ret_rms.var + env.epsilon)
        rewards = np.minimum(np.maximum(rewards, -env.clip_reward), env.clip_reward)
    return rewards.astype(np.float32)


def _scale_one_reward(env: Any, rewards: np.ndarray) -> np.ndarray:
    """The same in plain numbers, which is several times faster."""
    reward, running, scaled = rewards.item(), env.ret_rms, rewards.copy()
    if env.training:
        env.returns[0] = discounted = env.returns.item() * env.gamma + reward
        _count_one(running, discounted)
    if env.norm_reward:
        reward, limit = reward / math.sqrt(running.var + env.epsilon), env.clip_reward
        scaled[0] = -limit if reward < -limit else limit if reward > limit else reward
    return scaled


def _observe(running: RunningMeanStd, batch: np.ndarray) -> None:
    if (count := len(batch)) > 1:  # NumPy's mean and var do just this, behind much Python.
        mean = np.add.reduce(batch) / count
        running.update_from_moments(mean, np.add.reduce(np.square(batch - mean)) / count, count)
    else:
        _count_one(running, batch[0])


def _count_one(running: RunningMeanStd, sample: Any) -> None:
    """``running.update``. One sample is its own mean and has no variance, which saves most of the work."""
    seen, total = running.count, running.count + 1
    offset = sample - running.mean
    running.mean = running.mean + offset / total
    running.var = (running.var * seen + offset * offset * seen / total) / total
    running.count = total


class QuietNormalizer:
    """``VecNormalize`` for a single env's steps that end no episode. It borrows the statistics until `hand_back`.

    :param raw: ``[rows, 1, size]``, where the env's observations will be
    :param rewards: ``[2, rows]``, where the env's rewards will be, and room for the scaled ones
    """

    def __init__(self, env: Any, raw: np.ndarray, rewards: np.ndarray):
        self._env, self._raw, self._rewards, self._raw_rewards = env, raw, rewards, rewards[0, :, None]
        self._seen = np.empty(raw.shape if env.norm_obs else (0, 0, 0), np.float32)
        self._kernel, self._numbers = kernels("normalizing").normalize_step, np.zeros(layout.REWARD_LIMIT + 1)
        self._mean = self._variance = np.empty(0)
        self._is_borrowing = False

    def step(self, row: int, observation: np.ndarray) -> np.ndarray:
        """Returns what the policy sees."""
        env = self._env
        if not self._is_borrowing:
            self._borrow()
        self._kernel(self._raw, self._rewards, row, self._mean, self._variance, env.returns, self._numbers, self._seen)
        env.old_obs, env.old_reward = observation, self._raw_rewards[row]
        return self._seen[row] if env.norm_obs else observation

    def _borrow(self) -> None:
        env, returns = self._env, self._env.ret_rms
        if env.norm_obs:  # Copies, since SB3 never changes these in place, and so others may hold them.
            env.obs_rms.mean = self._mean = env.obs_rms.mean.astype(float)
            env.obs_rms.var = self._variance = env.obs_rms.var.astype(float)
        statistics = env.obs_rms.count if env.norm_obs else 0, returns.count, returns.mean, returns.var
        settings = env.training, env.norm_reward, env.gamma, env.epsilon, env.clip_obs, env.clip_reward
        self._numbers[:], self._is_borrowing = (*statistics, *settings), True

    def hand_back(self) -> None:
        env, numbers = self._env, self._numbers
        if self._is_borrowing and env.training:
            if env.norm_obs:
                env.obs_rms.count = numbers.item(layout.OBSERVATION_COUNT)
            env.ret_rms.count = numbers.item(layout.RETURN_COUNT)
            env.ret_rms.mean, env.ret_rms.var = numbers[layout.RETURN_MEAN], numbers[layout.RETURN_VARIANCE]
        self._is_borrowing = False
