"""Tiny envs whose reward a random policy all but never finds."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

QUICK = {"n_steps": 512, "batch_size": 64, "n_epochs": 4, "learning_rate": 2e-3, "seed": 0}


class Lock(gym.Env):
    """Only one sequence of actions opens it, and a wrong action sends it back to the start.

    :param observe: the kind of observation
    :param luck: the chance that a right action has no effect
    """

    action_space = spaces.Discrete(3)

    def __init__(self, length=12, observe="one_hot", luck=0.0):
        self.length, self.observe, self.luck = length, observe, luck
        self.code = tuple(np.random.default_rng(1).integers(3, size=length).tolist())
        one_hot = spaces.Box(0, 1, (length + 1,))
        self.observation_space = {
            "one_hot": one_hot,
            "discrete": spaces.Discrete(length + 1),
            "multi_discrete": spaces.MultiDiscrete([length + 1, 2]),
            "dict": spaces.Dict(position=one_hot, parity=spaces.Discrete(2)),
            "image": spaces.Box(0, 255, (60, 60, 1), np.uint8),
        }[observe]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = self.time = 0
        return self._observation(), {}

    def step(self, action):
        self.time += 1
        if action != self.code[self.position]:
            self.position = 0
        elif not self.luck or self.np_random.random() > self.luck:
            self.position += 1
        is_open = self.position == self.length
        return self._observation(), float(is_open), is_open, self.time >= 4 * self.length, {}

    def _observation(self):
        one_hot = np.eye(self.length + 1, dtype=np.float32)[self.position]
        if self.observe == "image":
            return np.broadcast_to(255 * (np.arange(60) // 6 == self.position), (60, 60))[..., None].astype(np.uint8)
        return {
            "one_hot": one_hot,
            "discrete": self.position,
            "multi_discrete": np.array([self.position, self.position % 2]),
            "dict": {"position": one_hot, "parity": self.position % 2},
        }[self.observe]


class MaskedLock(Lock):
    def action_masks(self):
        return np.arange(3) != (self.code[self.position] + 1) % 3

    def step(self, action):
        assert self.action_masks()[action]
        return super().step(action)


class Corridor(gym.Env):
    """A point that must travel to the far end of a line, with actions of any space.

    :param stays: the reward comes at each step at the far end, and does not end the episode
    """

    observation_space = spaces.Box(-10, 10, (2,))

    def __init__(self, action_space=None, stays=False):
        self.action_space, self.stays = action_space or spaces.Box(-1, 1, (1,)), stays

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.array([0, self.np_random.uniform(0, 0.01)], dtype=np.float32), 0
        return self.state.copy(), {}

    def step(self, action):
        push = np.mean(action) if isinstance(self.action_space, spaces.Box) else 2 * np.mean(action) - 1
        self.state = np.clip(self.state + np.float32([0.1 * push - 0.03, 0.001]), 0, 3)
        self.time += 1
        has_arrived = bool(self.state[0] > 2)
        return self.state.copy(), float(has_arrived), has_arrived and not self.stays, self.time >= 100, {}


class Detour(gym.Env):
    """A point in a square. The goal lies just behind a wall, and the way round begins by leading away from it."""

    observation_space, action_space = spaces.Box(0, 1, (2,)), spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = self.np_random.uniform(0.05, 0.15, 2).astype(np.float32), 0
        return self.state.copy(), {}

    def step(self, action):
        x, y = moved = np.clip(self.state + 0.04 * np.float32(action), 0, 1)
        self.state, self.time = self.state if x < 0.7 and 0.45 < y < 0.55 else moved, self.time + 1
        return self.state.copy(), float(self.state[0] < 0.2 and self.state[1] > 0.6), False, self.time >= 150, {}


def play(env, actions, seed=None):
    """The return of some actions, and the state before each."""
    observations, total = [env.reset(seed=seed)[0]], 0
    for action in actions:
        observation, reward, *_ = env.step(action)
        observations.append(observation)
        total += reward
    return total, observations[:-1]
