"""Observations as flat vectors of numbers, and what the first episodes show about them."""

from collections import deque

import numpy as np
from gymnasium import spaces

from sb3_ttpo.observations import Observations, map_arrays

IMAGE_SIZE = 3000  # A larger array of bytes with two or three axes is a picture.
IMAGE_BLOCKS = 10  # along each side
MAX_WHOLE_RANGE = 64
SAMPLE = 4096  # states, or fewer if they are wide
ALIKE = 0.2  # Starts are alike if no feature differs by more than this share of its whole range.


def _flat(rows: np.ndarray) -> np.ndarray:
    if rows.dtype == np.uint8 and rows.ndim in (3, 4) and rows[0].size > IMAGE_SIZE:
        if rows.ndim == 4:  # Colours and stacked frames lie along the shortest axis.
            rows = rows.mean(axis=1 + int(np.argmin(rows.shape[1:])), dtype=np.float32)
        for axis in (1, 2):
            edges = np.unique(np.linspace(0, rows.shape[axis], IMAGE_BLOCKS, endpoint=False).astype(int))
            rows = np.add.reduceat(rows, edges, axis=axis, dtype=np.float32)
    return rows.reshape(len(rows), -1).astype(np.float32, copy=False)


def feature_rows(observations: Observations) -> np.ndarray:
    """``[step, feature]``. A picture becomes the brightness of coarse blocks. A goal env adds the way to its goal."""
    if not isinstance(observations, dict):
        return _flat(observations)
    parts = {key: _flat(observations[key]) for key in sorted(observations)}
    if {"achieved_goal", "desired_goal"} <= set(parts) and parts["achieved_goal"].shape == parts["desired_goal"].shape:
        return np.hstack([*parts.values(), parts["achieved_goal"] - parts["desired_goal"]])
    return np.hstack(list(parts.values()))


def features_of(observation: Observations) -> np.ndarray:
    """The same for one observation."""
    return feature_rows(map_arrays(lambda part: np.asarray(part)[None], observation))[0]


class Survey:
    """Whether observations are countable, whether episodes start alike, and where a policy that is lost goes."""

    def __init__(self, space: spaces.Space):
        parts = space.values() if isinstance(space, spaces.Dict) else [space]
        self._is_discrete_space = not any(isinstance(part, spaces.Box) for part in parts)
        self.sample: list[np.ndarray] = []
        """States of the first ordinary episodes."""
        self.ordinary_steps = 0
        self._low, self._high, self._is_whole = np.array(np.inf), np.array(-np.inf), True
        self._starts: deque[np.ndarray] = deque(maxlen=10)

    def add(self, rows: np.ndarray, is_start: bool, is_ordinary: bool) -> None:
        self._low, self._high = np.minimum(self._low, rows.min(axis=0)), np.maximum(self._high, rows.max(axis=0))
        if is_start:
            self._starts.append(rows[0].copy())
        self.ordinary_steps += len(rows) * is_ordinary
        if is_ordinary and len(self.sample) * max(1, rows.shape[1] / 256) < SAMPLE:
            self._is_whole = self._is_whole and bool((rows == rows.round()).all())
            self.sample += list(rows[::4].copy())

    @property
    def ranges(self) -> np.ndarray:
        return self._high - self._low

    def is_countable(self) -> bool:
        """Whether the env has few enough distinct observations to tell states apart by them alone."""
        if self._is_discrete_space or (self._is_whole and (self._high - self._low).max() <= MAX_WHOLE_RANGE):
            return True
        return len({row.tobytes() for row in self.sample}) < len(self.sample) / 2

    def starts_differ(self, tolerance: float = ALIKE) -> bool:
        """Whether some feature differs between first observations by more than this share of its whole range."""
        spread = np.ptp(np.array(self._starts), axis=0) if self._starts else 0
        return bool(np.any(spread > tolerance * (self._high - self._low)))
