"""What a policy carries from step to step, which a trunk keeps while a branch runs."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from sb3_ttpo.observations import with_row


class PolicyState:
    """Of each env: gSDE's noise matrix, and an LSTM's memory. Most policies have neither, and then nothing happens."""

    def __init__(self, n_envs: int):
        self.sde: StateDependentNoiseDistribution | None = None
        self.memory: Any = None
        """``[env, actor or critic, hidden or cell, layer, unit]``, and zero where an episode starts. It is replaced,
        never written to."""
        self._n_envs = n_envs

    def memory_of(self, envs: int | list[int]) -> Any:
        return None if self.memory is None else self.memory[envs].copy()

    def remember(self, memory: Any, starts_episode: np.ndarray) -> None:
        self.memory = (
            None if memory is None else np.where(starts_episode.reshape(-1, 1, 1, 1, 1), np.float32(0), memory)
        )

    def get(self, index: int) -> tuple[th.Tensor | None, Any]:
        if self.sde is None:
            return None, self.memory_of(index)
        matrix = self.sde.exploration_matrices[index] if self._is_per_env() else self.sde.exploration_mat
        return matrix.detach().clone(), self.memory_of(index)

    def set(self, index: int, matrix: th.Tensor | None, memory: Any) -> None:
        """:param memory: None for that of a new episode"""
        if self.memory is not None:
            self.memory = with_row(self.memory, index, 0 if memory is None else memory)
        if self.sde is None or matrix is None:
            return
        if self._is_per_env():
            self.sde.exploration_matrices.detach()[index] = matrix
        else:
            self.sde.exploration_mat = matrix

    def begin_branch(self, index: int, memory: Any) -> None:
        """With gSDE's old matrix, a restored state would give the same actions again."""
        self.set(index, None if self.sde is None else self.sde.weights_dist.sample(), memory)

    def _is_per_env(self) -> bool:
        """SB3 uses one shared matrix for a single env, and after ``reset_noise`` with another count."""
        return self.sde is not None and 1 < self._n_envs == len(self.sde.exploration_matrices)
