"""Envs whose reward is rare. Each says in ``info["is_success"]``, at its last step, whether the episode succeeded."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.control import quick_minigrid
from sb3_ttpo.zoo.wrappers import OneHotView
from ttpo_core.extras import require


class DeepSea(gym.Env):
    """The task from bsuite (Osband et al., 2020). Only ``size`` moves to the right in a row pay, and each costs a bit.

    :param layout_seed: decides which action means right, square by square
    """

    action_space = gym.spaces.Discrete(2)

    def __init__(self, size: int, layout_seed: int = 0):
        self.size = size
        self.observation_space = gym.spaces.Box(0, 1, (size * size,))
        self._right = np.random.default_rng(layout_seed).integers(2, size=(size, size))
        self._right.flags.writeable = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.row = self.column = 0
        return self._observe(), {}

    def step(self, action: Any) -> Any:
        goes_right = bool(action == self._right[self.row, self.column])
        self.row, self.column = self.row + 1, max(0, self.column + (1 if goes_right else -1))
        reward = (self.column == self.size) - goes_right * 0.01 / self.size
        return self._observe(), reward, self.row == self.size, False, {}

    def _observe(self) -> np.ndarray:
        observation = np.zeros(self.size * self.size, dtype=np.float32)
        if self.row < self.size:
            observation[self.row * self.size + self.column] = 1
        return observation


class CornerToCorner(gym.ObservationWrapper):
    """A PointMaze from its first corner to the opposite one. The policy sees its position and velocity."""

    def __init__(self, env: Any):
        super().__init__(env)
        self.observation_space = env.observation_space["observation"]
        rows = env.unwrapped.maze.maze_map
        self._goal = len(rows) - 2, len(rows[0]) - 2

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return super().reset(seed=seed, options={"reset_cell": np.array([1, 1]), "goal_cell": np.array(self._goal)})

    def observation(self, observation: Any) -> np.ndarray:
        return observation["observation"]


def make_robot(name: str) -> gym.Env:
    """A task of dm_control, such as ``"dm_control/cartpole-swingup_sparse-v0"``, as Shimmy offers it."""
    os.environ.setdefault("MUJOCO_GL", "disable")
    require("sparse", "dm_control", "shimmy")
    return gym.wrappers.FlattenObservation(gym.make(f"shimmy:{name}", disable_env_checker=True))


class PlainActions(gym.Wrapper):
    """MiniGrid compares an action with each member of an enum. For a NumPy integer, that is a third of a step."""

    # The quick view's caches hold thousands of constants, which every snapshot would otherwise compare.
    snapshot_ignore = ("_squares_in_view", "_light", "_without_the_hidden")

    def step(self, action: Any) -> Any:
        return self.env.step(int(action))


class Success(gym.Wrapper):
    """Judges an episode, for the report alone: no search reads ``info``.

    :param rule: given the episode's return and its best single reward
    """

    def __init__(self, env: gym.Env, rule: Callable[[float, float], bool]):
        super().__init__(env)
        self._rule = rule

    def reset(self, **kwargs: Any) -> Any:
        self._total, self._best = 0.0, -np.inf
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._total, self._best = self._total + float(reward), max(self._best, float(reward))
        if terminated or truncated:
            info["is_success"] = self._rule(self._total, self._best)
        return observation, reward, terminated, truncated, info


def make_sparse_env(name: str, layout_seed: int) -> gym.Env:
    """:param layout_seed: of DeepSea's actions, which training and scoring must share"""
    env: gym.Env
    if name.startswith("dm_control"):
        env = make_robot(name)
    elif name.startswith("DeepSea"):
        env = DeepSea(int(name.removeprefix("DeepSea")), layout_seed)
    elif name.startswith("MountainCar"):
        env = gym.make(name)
    elif name.startswith("MiniGrid"):
        require("sparse", "minigrid")
        env = OneHotView(gym.make(f"minigrid:{name}", disable_env_checker=True))
        vars(env.unwrapped)["gen_obs"] = partial(quick_minigrid.observe, env.unwrapped)
        env = PlainActions(env)
    else:
        require("sparse", "gymnasium_robotics")
        is_maze = name.startswith("PointMaze")
        env = gym.make(f"gymnasium_robotics:{name}", **({"continuing_task": False} if is_maze else {}))
        env = CornerToCorner(env) if is_maze else env
    return Success(env, lambda total, best: best > 0)
