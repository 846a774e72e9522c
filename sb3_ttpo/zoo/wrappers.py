"""Env wrappers that the zoo's entries name."""

from typing import Any

import gymnasium as gym
import numpy as np

# MiniGrid's codes for what a square holds.
_WALL, _DOOR, _KEY, _BALL, _BOX, _GOAL = 2, 4, 5, 6, 7, 8
_OBJECT_CODES, _DOOR_STATES = 11, 3


class OneHotView(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """A MiniGrid agent's own view as a flat vector for ``MlpPolicy``, without colours or the mission's text.

    Each square gets eight flags: wall, key, ball, box, goal, and a door that is open, closed or locked.
    """

    def __init__(self, env: gym.Env):
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        things = (_WALL, _KEY, _BALL, _BOX, _GOAL)
        self._flags = np.zeros((_OBJECT_CODES, _DOOR_STATES, len(things) + _DOOR_STATES), dtype=np.float32)
        self._flags[things, :, range(len(things))] = 1
        self._flags[_DOOR, :, len(things) :] = np.eye(_DOOR_STATES)
        self._flags.flags.writeable = False  # Snapshots skip a read-only array.
        width, height, _ = env.observation_space["image"].shape  # type: ignore[index]
        self.observation_space = gym.spaces.Box(0, 1, (width * height * self._flags.shape[-1],))

    def observation(self, observation: Any) -> np.ndarray:
        image = observation["image"]
        return self._flags[image[..., 0], image[..., 2]].ravel()
