"""The arrays of a step, in memory that a VecEnv and its workers share."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.util import obs_space_info

_CODES: dict[type, str] = {bool: "", int: "", float: "", str: "", type(None): ""}
_CODES |= {np.dtype(code).type: code for code in "?ilfd"}
_TYPES = {code: cls for cls, code in _CODES.items()}


class SharedArrays:
    """:param path: of a file to map. It may be deleted once every process has done so."""

    def __init__(self, path: str, n_envs: int, observation_space: gym.Space, action_space: gym.Space) -> None:
        keys, shapes, dtypes = obs_space_info(observation_space)
        parts: list[Any] = [(action_space.dtype or float, action_space.shape or ()), (float, ()), (bool, ())]
        parts += [(dtypes[key], shapes[key]) for key in keys]
        layout = np.dtype([(f"part{i}", dtype, (n_envs, *shape)) for i, (dtype, shape) in enumerate(parts)], align=True)
        memory = np.asarray(np.memmap(path, layout, "r+", shape=1))
        self.actions, self.rewards, self.dones, *observations = (memory[name][0] for name in layout.names or ())
        self.observations = dict(zip(keys, observations, strict=True))


def pack_info(info: Any) -> Any:
    """Pickle takes several microseconds for each NumPy number, so an info of mere numbers goes as Python's own."""
    if type(info) is not dict or not _CODES.keys() >= set(map(type, info.values())):
        return info, None
    codes = [_CODES[type(value)] for value in info.values()]
    return {key: value.item() if code else value for (key, value), code in zip(info.items(), codes, strict=True)}, codes


def unpack_info(info: Any, codes: list[str] | None) -> Any:
    if codes is None:
        return info
    return {key: _TYPES[code](value) if code else value for (key, value), code in zip(info.items(), codes, strict=True)}
