"""Gymnasium's vector envs as SB3's."""

import time
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ttpo.observations import Observations, map_arrays, take
from sb3_ttpo.sim.objects.catalogue import TypeCatalogue

_OF_THE_LAST_STEP = ("final_obs", "final_observation", "final_info")


def to_vec_env(env: VectorEnv) -> VecEnv:
    """A Gymnasium vector env as an SB3 ``VecEnv``. ``TTPO`` calls it by itself; you need it to add ``VecNormalize``.

    Episodes are recorded as ``Monitor`` does.
    """
    if type(env) is SyncVectorEnv:  # Its envs are within reach, so they can be reset at once, and restored.
        return DummyVecEnv([partial(Monitor, each) for each in env.envs])
    has_methods = TypeCatalogue().declaration_of(type(env)).get_state is not None
    return (RestorableVectorEnv if has_methods else GymnasiumVectorEnv)(env)


class GymnasiumVectorEnv(VecEnv):
    """An env that resets in the step after an episode's last ignores that step's action. See `was_idle`."""

    def __init__(self, env: Any):
        self.env, count = env, env.num_envs
        # Before Gymnasium 1.0, a vector env named no mode, and reset in the same step.
        unnamed = "SameStep" if gymnasium.__version__.startswith("0.") else "NextStep"
        self._mode = getattr(mode := env.metadata.get("autoreset_mode", unnamed), "value", mode)
        self.was_idle = np.zeros(count, bool)
        """For which envs the last step was no transition, but only a reset."""
        self._has_ended, self._returns, self._lengths = np.zeros(count, bool), np.zeros(count), np.zeros(count, int)
        self._start = time.time()
        super().__init__(count, env.single_observation_space, env.single_action_space)

    def reset(self) -> Observations:
        observations, infos = self.env.reset(seed=self._seeds[0], options=self._options[0] or None)
        self.reset_infos = _by_env(infos, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        self._has_ended[:], self._returns[:], self._lengths[:] = False, 0, 0
        return map_arrays(np.array, observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observations, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, merged = self.env.step(self._actions)
        observations, infos = map_arrays(np.array, observations), _by_env(merged, self.num_envs)
        dones, self.was_idle = np.logical_or(terminated, truncated), self._has_ended
        rewards = np.where(self.was_idle, 0, rewards)
        self._has_ended = dones & (self._mode == "NextStep")
        self._returns += rewards
        self._lengths += ~self.was_idle
        seconds = round(time.time() - self._start, 6)
        for index in dones.nonzero()[0].tolist():
            final = {name: infos[index].pop(name) for name in _OF_THE_LAST_STEP if name in infos[index]}
            info = infos[index] = dict(final.pop("final_info", infos[index]))
            info["terminal_observation"] = next(iter(final.values())) if final else take(observations, index)
            info["TimeLimit.truncated"] = bool(truncated[index] and not terminated[index])
            info["episode"] = {"r": float(self._returns[index]), "l": int(self._lengths[index]), "t": seconds}
        self._returns[dones], self._lengths[dones] = 0, 0
        if self._mode == "Disabled" and dones.any():
            observations = map_arrays(np.array, self.env.reset(options={"reset_mask": dones.copy()})[0])
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[Any]:
        return list(self.env.render())

    def _of_each(self, values: Any, indices: Any) -> list[Any]:
        return [values[index] for index in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """A batched env has one value for all its envs."""
        if hasattr(self.env, attr_name) or attr_name == "render_mode" or not hasattr(self.env.unwrapped, "get_attr"):
            value = getattr(self.env, attr_name, None) if attr_name == "render_mode" else getattr(self.env, attr_name)
            return self._of_each([value] * self.num_envs, indices)
        return self._of_each(self.env.unwrapped.get_attr(attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if indices is not None:
            raise ValueError(f"{attr_name!r} can be set only for all envs of a vector env. Leave out indices.")
        base = self.env.unwrapped
        if hasattr(base, "set_attr"):
            base.set_attr(attr_name, [value] * self.num_envs)
        else:
            setattr(base, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """It is called on all envs. A batched env's method returns a row for each, as ``action_masks`` does."""
        if indices is not None:
            raise ValueError(f"{method_name!r} can be called only on all envs of a vector env. Leave out indices.")
        base = self.env.unwrapped
        call = partial(base.call, method_name) if hasattr(base, "call") else getattr(base, method_name)
        return [None] * self.num_envs if (results := call(*args, **kwargs)) is None else list(results)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return self._of_each([wrapper_class is Monitor] * self.num_envs, indices)


class RestorableVectorEnv(GymnasiumVectorEnv):
    """Around an env with the two snapshot methods, which take an env's index first."""

    def __init__(self, env: Any):
        super().__init__(env)
        declaration: Any = TypeCatalogue().declaration_of(type(env))
        self._get, self._set = declaration.get_state, declaration.set_state

    def get_snapshot_state(self, index: int) -> Any:
        return self._get(self.env, index), self._has_ended[index], self._returns[index], self._lengths[index]

    def set_snapshot_state(self, index: int, state: Any) -> None:
        inner, self._has_ended[index], self._returns[index], self._lengths[index] = state
        self._set(self.env, index, inner)


def _by_env(merged: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Gymnasium has an array for each key, and under ``_key`` which envs gave one."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in merged.items():
        if not (key.startswith("_") and key[1:] in merged):
            rows = _by_env(values, count) if isinstance(values, dict) else values
            for index in np.flatnonzero(merged.get(f"_{key}", np.ones(count))).tolist():
                infos[index][key] = rows[index] if isinstance(rows, list) or np.ndim(rows) else rows
    return infos
