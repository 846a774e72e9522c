"""Rollout buffers whose rows form trees."""

from bisect import bisect_right
from collections.abc import Generator
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.buffers import DictRolloutBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import TensorDict
from stable_baselines3.common.vec_env import VecNormalize

from ttpo_core import Tree


class TreeRolloutBufferSamples(NamedTuple):
    observations: th.Tensor | TensorDict
    actions: th.Tensor
    old_values: th.Tensor
    old_log_prob: th.Tensor
    advantages: th.Tensor
    returns: th.Tensor
    weights: th.Tensor


class TreeRolloutBuffer(RolloutBuffer):
    """SB3's ``RolloutBuffer`` with TreeGAE advantages and branch ``weights``.

    Each env's column holds trunk episodes and branches one after another. Both begin with an ``episode_start``;
    ``mark_branch`` says which are branches and where they left from.

    :param backup: ``"max"`` or ``"mean"``
    :param branch_weighting: False gives every transition weight 1
    """

    samples_class: ClassVar[Any] = TreeRolloutBufferSamples

    weights: np.ndarray
    """The branch weight of each transition, shaped like ``advantages``."""
    in_branch: np.ndarray
    """``[n_steps, n_envs]``: which transitions belong to branches."""
    trees: list[Tree]
    """The trees behind the advantages. A piece of an episode that was never searched is a tree of one rollout."""

    def __init__(self, *args: Any, backup: str = "max", branch_weighting: bool = True, **kwargs: Any):
        self.backup = backup
        self.branch_weighting = branch_weighting
        super().__init__(*args, **kwargs)

    def reset(self) -> None:
        self.weights = np.ones((self.buffer_size, self.n_envs), dtype=np.float32)
        self.in_branch = np.zeros((self.buffer_size, self.n_envs), dtype=bool)
        self.trees = []
        self._source_rows: dict[tuple[int, int], int] = {}
        super().reset()

    def mark_branch(self, env_index: int, source_row: int) -> None:
        """Say that this env's next transition starts a branch, from the state stored in ``source_row``."""
        self._source_rows[self.pos, env_index] = source_row

    def compute_returns_and_advantage(self, last_values: th.Tensor, dones: np.ndarray) -> None:
        """Fill ``advantages``, ``returns`` and ``weights``.

        :param last_values: the value of the state after each env's last transition
        :param dones: whether that transition ended its episode
        """
        bootstraps = np.where(dones, 0.0, last_values.detach().cpu().numpy().flatten())
        self.trees = []
        for env_index in range(self.n_envs):
            for rows, tree, rollout in self._grow_trees(env_index, bootstraps[env_index]):
                self.advantages[rows, env_index] = tree.advantages(rollout)
                if len(tree) > 1:
                    self.in_branch[rows, env_index] = rollout > 0
                    self.weights[rows, env_index] = tree.weights(rollout) if self.branch_weighting else 1.0
        self.returns = self.advantages + self.values

    def _grow_trees(self, env_index: int, bootstrap: float) -> list[tuple[slice, Tree, int]]:
        """Cut one env's column into rollouts. Returns the rows, the tree and the index of each."""
        starts = [0, *(np.flatnonzero(self.episode_starts[1:, env_index]) + 1).tolist()]
        placed: list[tuple[slice, Tree, int]] = []
        for start, stop in pairwise([*starts, self.buffer_size]):
            source_row = self._source_rows.get((start, env_index))
            if source_row is None:
                tree, branch_from = Tree(self.gamma, self.gae_lambda, self.backup), None
                self.trees.append(tree)
            else:
                parent_rows, tree, parent = placed[bisect_right(starts, source_row) - 1]
                branch_from = (parent, source_row - parent_rows.start)
            rows = slice(start, stop)
            last_value = bootstrap if stop == self.buffer_size else 0.0
            rollout = tree.add(self.rewards[rows, env_index], self.values[rows, env_index], last_value, branch_from)
            placed.append((rows, tree, rollout))
        return placed

    def flatten(self) -> None:
        """Give each array one row per transition, as ``get`` does. For array observations only."""
        if not self.generator_ready:
            for name in ("observations", "actions", "values", "log_probs", "advantages", "returns", "weights"):
                setattr(self, name, self.swap_and_flatten(getattr(self, name)))
            self.generator_ready = True

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        if not self.generator_ready:
            self.weights = self.swap_and_flatten(self.weights)
        yield from super().get(batch_size)

    def _get_samples(self, batch_inds: np.ndarray, env: VecNormalize | None = None) -> Any:
        samples = super()._get_samples(batch_inds, env)
        return self.samples_class(**samples._asdict(), weights=self.to_torch(self.weights[batch_inds].flatten()))


class DictTreeRolloutBuffer(TreeRolloutBuffer, DictRolloutBuffer):
    """``TreeRolloutBuffer`` for ``Dict`` observations."""


def with_trees(
    buffer_class: type[RolloutBuffer], tree_class: type[TreeRolloutBuffer], searching: bool
) -> type[TreeRolloutBuffer]:
    """The class that does what ``buffer_class`` does, on trees."""
    if issubclass(buffer_class, TreeRolloutBuffer):
        return buffer_class
    if issubclass(tree_class, buffer_class):
        return tree_class
    custom_classes = [cls for cls in buffer_class.__mro__ if not issubclass(tree_class, cls)]
    for method in ("compute_returns_and_advantage", "get", "_get_samples"):
        if searching and any(method in vars(cls) for cls in custom_classes):
            raise TypeError(
                f"rollout_buffer_class={buffer_class.__name__} overrides {method}() and would treat branches as "
                f"episodes. Derive it from {tree_class.__name__}, or pass max_searches=0."
            )
    return type(buffer_class.__name__, (buffer_class, tree_class), {})
