"""Observations as flat vectors of numbers, and what exploring has learned about their range."""

from collections import deque

import numpy as np
from gymnasium import spaces

from sb3_ttpo.observations import Observations

IMAGE_SIZE = 3000  # A larger array of bytes with two or three axes is a picture.
IMAGE_BLOCKS = 10  # along each side
MAX_WHOLE_RANGE = 64
RECENT = 1000
ALIKE = 0.2  # Starts are alike if no feature differs by more than this share of its whole range.


def _is_picture(array: np.ndarray) -> bool:
    return array.dtype == np.uint8 and array.ndim in (2, 3) and array.size > IMAGE_SIZE


def _flat(array: np.ndarray) -> np.ndarray:
    if not _is_picture(array):
        return array.ravel()
    if array.ndim == 3:  # Colours and stacked frames lie along the shortest axis.
        array = array.mean(axis=int(np.argmin(array.shape)), dtype=np.float32)
    for axis in (0, 1):
        edges = np.unique(np.linspace(0, array.shape[axis], IMAGE_BLOCKS, endpoint=False).astype(int))
        array = np.add.reduceat(array, edges, axis=axis, dtype=np.float32)
    return array.ravel()


def features_of(observation: Observations) -> np.ndarray:
    """One observation as a vector. A picture becomes the brightness of a coarse grid of blocks."""
    if isinstance(observation, dict):
        return np.concatenate([_flat(np.asarray(observation[key])) for key in sorted(observation)])
    return _flat(np.asarray(observation))


class Survey:
    """The range of each feature, whether observations are countable, and whether episodes start alike."""

    def __init__(self, space: spaces.Space):
        parts = space.values() if isinstance(space, spaces.Dict) else [space]
        self._is_discrete_space = not any(isinstance(part, spaces.Box) for part in parts)
        self._has_pictures = any(_is_picture(np.empty(part.shape or (), part.dtype)) for part in parts)
        self.low, self.high = np.array(np.inf), np.array(-np.inf)
        self.count = 0
        self.is_strict = False
        """Whether starts that differ at all count as varied."""
        self._is_whole = True
        self._recent: deque[np.ndarray] = deque(maxlen=RECENT)
        self._unmeasured: list[np.ndarray] = []
        self._starts: deque[np.ndarray] = deque(maxlen=10)

    def add(self, features: np.ndarray, is_start: bool = False) -> None:
        self.count += 1
        self._unmeasured.append(features)
        if is_start:
            self._starts.append(features)
        if len(self._unmeasured) == RECENT // 4:
            self.measure()

    def measure(self) -> None:
        """Bring ``low`` and ``high`` up to date."""
        if self._unmeasured:
            rows = np.array(self._unmeasured, dtype=np.float32)
            self.low, self.high = np.minimum(self.low, rows.min(axis=0)), np.maximum(self.high, rows.max(axis=0))
            self._is_whole = self._is_whole and bool((rows == rows.round()).all())
            self._recent.extend(rows)
            self._unmeasured = []

    def is_countable(self) -> bool:
        """Whether the env has few enough distinct observations to tell states apart by them alone."""
        if self._is_discrete_space or self._has_pictures:
            return self._is_discrete_space
        if self._is_whole and (self.high - self.low).max() <= MAX_WHOLE_RANGE:
            return True
        return len({row.tobytes() for row in self._recent}) < len(self._recent) / 2

    def starts_vary(self) -> bool:
        """Whether one tree can't serve for all episodes."""
        return self.starts_differ(0 if self.is_strict else ALIKE)

    def starts_differ(self, tolerance: float = 0) -> bool:
        """Whether some feature differs between first observations by more than this share of its whole range."""
        self.measure()
        spread = np.ptp(np.array(self._starts, dtype=np.float32), axis=0) if self._starts else 0
        return bool(np.any(spread > tolerance * (self.high - self.low)))
