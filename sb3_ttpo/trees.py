"""The trees of a rollout buffer, which know where their steps lie in it."""

import math
from dataclasses import dataclass

import numpy as np

from sb3_ttpo.observations import Observations, take
from ttpo_core import Tree
from ttpo_core.discounting import powers
from ttpo_core.tree import Path


@dataclass
class Columns:
    """One rollout's steps, as ``[n_steps, n_envs, ...]``. All its trees share one."""

    observations: Observations
    actions: np.ndarray
    raw_rewards: np.ndarray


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

    def _beats(self, branch: Path, retried: Path) -> bool:
        """By the env's own rewards. The critic's estimate of what follows would turn ties into wins."""
        sides, compared = [], []
        for path in (branch, retried):
            rows = np.concatenate([self.rows[rollout][start:stop] for rollout, start, stop in path])
            sides.append(self._columns.raw_rewards[rows, self.env])
            leaf, _, stop = path[-1]
            if stop < len(self.rows[leaf]) or self._rollouts[leaf].last_value:  # Its episode goes on beyond here.
                compared.append(len(rows))
        sides = [rewards[: min(compared, default=None)] for rewards in sides]
        ours, theirs = (float(rewards @ powers(self.gamma, len(rewards))) for rewards in sides)
        return ours > theirs and not math.isclose(ours, theirs)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"(env {self.env}, ", 1)
