"""The baseline for rare rewards: PPO with a bonus for seldom visited states."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

BINS = 24
CALIBRATION_STEPS = 2048


class CountBonus(gym.Wrapper):
    """Adds ``size / sqrt(visits)`` to the reward. Put it outside ``Monitor``, so that logged returns hold no bonus.

    Whole-numbered observations are counted as they are. Others are counted on a grid, which cuts the range that each
    feature had in the first steps into ``BINS`` parts.

    :param episodic: count visits within each episode, rather than over the whole run
    """

    def __init__(self, env: gym.Env, size: float, episodic: bool):
        super().__init__(env)
        self.size, self.episodic = size, episodic
        self._visits: Counter[int] = Counter()
        self._first_observations: list[np.ndarray] = []
        self._widths: np.ndarray | None = None

    def reset(self, **kwargs: Any) -> Any:
        if self.episodic:
            self._visits.clear()
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) + self._bonus(np.asarray(observation)), terminated, truncated, info

    def _bonus(self, observation: np.ndarray) -> float:
        if self._widths is None:
            self._first_observations.append(observation)
            if len(self._first_observations) == CALIBRATION_STEPS:
                seen = np.array(self._first_observations)
                is_whole = (seen == seen.round()).all(axis=0)
                self._widths = np.where(is_whole, 1, (np.ptp(seen, axis=0) + 1e-6) / BINS).astype(np.float32)
            return 0.0
        cell = hash(np.floor(observation / self._widths).tobytes())
        self._visits[cell] += 1
        return self.size / self._visits[cell] ** 0.5
