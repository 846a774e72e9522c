"""What a policy carries from step to step, which a trunk keeps while a branch runs."""

import torch as th
from stable_baselines3.common.distributions import StateDependentNoiseDistribution


class PolicyState:
    """Of each env. So far that is gSDE's noise matrix; without gSDE there is none, and nothing happens."""

    def __init__(self, sde: StateDependentNoiseDistribution | None, n_envs: int):
        self._sde = sde
        self._n_envs = n_envs

    def get(self, index: int) -> th.Tensor | None:
        if self._sde is None:
            return None
        matrix = self._sde.exploration_matrices[index] if self._is_per_env() else self._sde.exploration_mat
        return matrix.detach().clone()

    def set(self, index: int, matrix: th.Tensor | None) -> None:
        if self._sde is None or matrix is None:
            return
        if self._is_per_env():
            self._sde.exploration_matrices.detach()[index] = matrix
        else:
            self._sde.exploration_mat = matrix

    def begin_branch(self, index: int) -> None:
        """With the old matrix, a restored state would give the same actions again."""
        if self._sde is not None:
            self.set(index, self._sde.weights_dist.sample())

    def _is_per_env(self) -> bool:
        """SB3 uses one shared matrix for a single env, and after ``reset_noise`` with another count."""
        return self._sde is not None and 1 < self._n_envs == len(self._sde.exploration_matrices)
