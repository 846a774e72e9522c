"""From observations to the network's input, as SB3's ``preprocess_obs`` and flattening extractors make it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from sb3_ttpo.observations import Observations

Encoder = Callable[[Observations], np.ndarray]


def encoder_for(policy: Any) -> Encoder:
    """A function from a batch of observations to a float32 matrix."""
    space = policy.observation_space
    if not isinstance(space, spaces.Dict):
        return _encoder(space, policy.normalize_images)
    parts = [(key, _encoder(space[key], policy.normalize_images)) for key in policy.features_extractor.extractors]
    return lambda observations: np.concatenate([encode(observations[key]) for key, encode in parts], axis=1)


def _flat(observations: np.ndarray) -> np.ndarray:
    matrix = np.ascontiguousarray(observations, np.float32)
    return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1)


def _encoder(space: spaces.Space, normalize_images: bool) -> Encoder:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return _OneHot(np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).astype(np.int64))
    if normalize_images and is_image_space(space):
        return lambda observations: _flat(observations) / np.float32(255)
    return _flat


class _OneHot:
    def __init__(self, sizes: np.ndarray):
        self._sizes, self._starts, self._width = sizes.astype(np.uint64), np.cumsum(sizes) - sizes, int(sizes.sum())

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        values = np.asarray(observations, np.int64).reshape(len(observations), -1)
        is_outside = values.view(np.uint64) >= self._sizes  # Read as unsigned, a negative number is a huge one.
        if np.count_nonzero(is_outside):
            raise RuntimeError(
                f"The discrete observation {values[is_outside][0]} is outside its space, whose values SB3 counts from "
                f"0 to below {self._sizes.tolist()}. Correct the env's observation_space."
            )
        features = np.zeros((len(values), self._width), np.float32)
        if len(values) == 1:
            features.put(values + self._starts, 1)
        else:
            np.put_along_axis(features, values + self._starts, 1, axis=1)
        return features
