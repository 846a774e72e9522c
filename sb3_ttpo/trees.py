"""The trees of a rollout buffer, which know where their steps lie in it."""

from dataclasses import dataclass

import numpy as np

from sb3_ttpo.observations import Observations, take
from ttpo_core import Tree


@dataclass
class Columns:
    """One rollout's observations and actions, as ``[n_steps, n_envs, ...]``. All its trees share one."""

    observations: Observations
    actions: np.ndarray


class BufferTree(Tree):
    """A ``ttpo_core.Tree`` of one env's steps. Its rollout 0 is the trunk, and the others are branches.

    It stays readable after the buffer has moved on, and keeps that rollout's observations in memory for that long.
    """

    def __init__(self, gamma: float, gae_lambda: float, backup: str, env: int, columns: Columns, is_restart: bool):
        super().__init__(gamma, gae_lambda, backup)
        self.env = env
        """The env's index in its VecEnv."""
        self.is_restart = is_restart
        """Whether rollout 0 is itself a branch, from a state that lies in none of this buffer's trees."""
        self.rows: list[np.ndarray] = []
        """For each rollout, the buffer rows of its steps."""
        self._columns = columns

    def observations(self, rollout: int) -> Observations:
        """What the policy saw before each step of a rollout."""
        return take(self._columns.observations, (self.rows[rollout], self.env))

    def actions(self, rollout: int) -> np.ndarray:
        """The action of each step, as the policy drew it: before any clipping to the action space."""
        return self._columns.actions[self.rows[rollout], self.env]

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"(env {self.env}, ", 1)
