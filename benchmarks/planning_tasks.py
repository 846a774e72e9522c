"""The envs on which the planner is measured, beside Gymnasium's own and the example's job shop."""

from typing import Any

import gymnasium as gym
import numpy as np


class Tour(gym.Env):
    """A salesman's tour of random cities. Action k goes to city k. The return is minus the tour's length."""

    def __init__(self, cities: int = 30):
        self.observation_space = gym.spaces.Box(0, np.inf, (cities,))
        self.action_space = gym.spaces.Discrete(cities)
        self.cities = cities

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        places = self.np_random.random((self.cities, 2))
        self.distances = np.linalg.norm(places[:, None] - places, axis=-1)
        self.distances.flags.writeable = False
        self.city, self.is_open = 0, np.arange(self.cities) > 0
        return self._observe(), {}

    def action_masks(self) -> np.ndarray:
        return self.is_open.copy()

    def step(self, city: Any) -> Any:
        length = self.distances[self.city, city]
        self.city, self.is_open[city] = int(city), False
        is_last = not self.is_open.any()
        return self._observe(), -float(length + is_last * self.distances[city, 0]), is_last, False, {}

    def _observe(self) -> np.ndarray:
        """How near each open city is."""
        return (3 * np.exp(-4 * self.distances[self.city]) * self.is_open).astype(np.float32)


class Servers(gym.Env):
    """Send each job to one of four servers of unequal speed. Jobs come at random, and their sizes are heavy-tailed.

    Each step costs the time for which its job will wait and run.
    """

    observation_space = gym.spaces.Box(0, np.inf, (5,))
    action_space = gym.spaces.Discrete(4)
    speeds = (0.15, 0.25, 0.35, 0.55)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.backlogs, self.size, self.jobs = np.zeros(4), 1.0, 0
        return self._observe(), {}

    def step(self, server: Any) -> Any:
        self.backlogs[server] += self.size / self.speeds[server]
        cost, self.jobs = float(self.backlogs[server]), self.jobs + 1
        self.backlogs = np.maximum(0, self.backlogs - self.np_random.exponential())
        self.size = min(30.0, 0.4 * (1 + self.np_random.pareto(1.6)))
        return self._observe(), -cost, False, self.jobs == 100, {}

    def _observe(self) -> np.ndarray:
        return np.log1p([*self.backlogs, self.size]).astype(np.float32)


class ConnectFour(gym.Env):
    """Against a player who wins or blocks where one move does that, and otherwise plays at random."""

    observation_space = gym.spaces.Box(-1, 1, (42,))
    action_space = gym.spaces.Discrete(7)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.mine = self.theirs = 0  # A column takes 7 bits, of which the top one stays empty.
        return self._observe(), {}

    def action_masks(self) -> np.ndarray:
        return np.array([not (self.mine | self.theirs) >> (7 * column + 5) & 1 for column in range(7)])

    def _drop(self, column: int) -> int:
        return ((self.mine | self.theirs) + (1 << 7 * column)) & (63 << 7 * column)

    @staticmethod
    def _has_four(stones: int) -> bool:
        return any(stones & stones >> step & stones >> 2 * step & stones >> 3 * step for step in (1, 6, 7, 8))

    def step(self, column: Any) -> Any:
        self.mine |= self._drop(int(column))
        if self._has_four(self.mine):
            return self._observe(), 1.0, True, False, {}
        moves = [move for column in range(7) if (move := self._drop(column))]
        urgent = [move for stones in (self.theirs, self.mine) for move in moves if self._has_four(stones | move)]
        self.theirs |= urgent[0] if urgent else moves[self.np_random.integers(len(moves))]
        has_lost = self._has_four(self.theirs)
        return self._observe(), -float(has_lost), has_lost or not self.action_masks().any(), False, {}

    def _observe(self) -> np.ndarray:
        mine, theirs = (stones >> np.arange(49).reshape(7, 7)[:, :6].ravel() & 1 for stones in (self.mine, self.theirs))
        return (mine - theirs).astype(np.float32)
