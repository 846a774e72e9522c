"""Rollout buffers whose rows form trees."""

from collections import defaultdict
from collections.abc import Generator
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import DictRolloutBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import TensorDict
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo.observations import Observations, map_arrays
from sb3_ttpo.trees import BufferTree, Columns
from ttpo_core.checks import as_steps


class TreeRolloutBufferSamples(NamedTuple):
    observations: th.Tensor | TensorDict
    actions: th.Tensor
    old_values: th.Tensor
    old_log_prob: th.Tensor
    advantages: th.Tensor
    returns: th.Tensor
    weights: th.Tensor


class _Source(NamedTuple):
    """Where a branch left from, and how many steps it was allowed."""

    row: int
    horizon: int | None


class TreeRolloutBuffer(RolloutBuffer):
    """SB3's ``RolloutBuffer`` with TreeGAE advantages and branch ``weights``.

    Each env's column holds trunk episodes and branches one after another. Both begin with an ``episode_start``;
    ``mark_branch`` and ``mark_restart`` say which are branches, and where they left from. Branches may also come in the
    middle of a trunk episode, which ``mark_pause`` and ``mark_resume`` join up again.

    :param backup: ``"max"``, ``"mean"`` or ``"none"``
    :param branch_weighting: False gives every transition weight 1
    """

    samples_class: ClassVar[Any] = TreeRolloutBufferSamples

    weights: np.ndarray
    """The branch weight of each transition, shaped like ``advantages``."""
    in_branch: np.ndarray
    """``[n_steps, n_envs]``: which transitions belong to branches."""
    trained: np.ndarray
    """``[n_steps, n_envs]``: which rows reach minibatches: not random actions or steps that only reset."""
    raw_rewards: np.ndarray | None
    """``[n_steps, n_envs]``: the env's own rewards, neither normalised nor bootstrapped. None without search."""
    searched_trees: list[BufferTree]
    """Those of `trees` that have a branch."""
    memories: Any = None
    """``[n_envs, n_steps, ...]``: a recurrent policy's state before each step."""

    def __init__(self, *args: Any, backup: str = "max", branch_weighting: bool = True, **kwargs: Any):
        self.backup = backup
        self.branch_weighting = branch_weighting
        super().__init__(*args, **kwargs)

    def reset(self) -> None:
        self.weights = np.ones((self.buffer_size, self.n_envs), dtype=np.float32)
        self.in_branch = np.zeros((self.buffer_size, self.n_envs), dtype=bool)
        self.trained = np.ones((self.buffer_size, self.n_envs), dtype=bool)
        self.searched_trees = []
        self._trees: list[BufferTree] | None = []
        self.raw_rewards = None
        self._columns: Columns | None = None
        # The marks, each by (row, env).
        self._restarts: dict[tuple[int, int], bool] = {}
        self._sources: dict[tuple[int, int], _Source] = {}
        self._values_after: dict[tuple[int, int], float] = {}
        self._resumed_rows: dict[tuple[int, int], int | None] = {}
        super().reset()

    def mark_branch(self, env_index: int, source_row: int, horizon: int | None = None) -> None:
        """Say that this env's next transition starts a branch, from the state stored in ``source_row``.

        :param horizon: the most steps that the branch will be allowed, or None to run to the episode's end
        """
        self._sources[self.pos, env_index] = _Source(source_row, horizon)

    def mark_restart(self, env_index: int, trained: bool = True) -> None:
        """Say that this env's next transition starts a branch from a state that lies in none of the buffer's trees.

        :param trained: True roots a new tree. False keeps the branch out of all trees and minibatches.
        """
        self._restarts[self.pos, env_index] = trained

    def mark_pause(self, env_index: int, next_value: float) -> None:
        """Say that this env leaves an unfinished episode after its last transition, in a state of this value."""
        self._values_after[self.pos - 1, env_index] = next_value

    def mark_resume(self, env_index: int, last_row: int | None) -> None:
        """Say that this env's next transition follows the one in ``last_row``, after which it paused.

        :param last_row: None if it paused in an earlier rollout
        """
        self._resumed_rows[self.pos, env_index] = last_row

    def compute_returns_and_advantage(self, last_values: th.Tensor, dones: np.ndarray) -> None:
        """Fill ``advantages``, ``returns`` and ``weights``.

        :param last_values: the value of the state after each env's last transition
        :param dones: whether that transition ended its episode
        """
        self._bootstraps = np.where(dones, 0.0, last_values.detach().cpu().numpy().flatten())
        self.back_up(self.rewards)

    def back_up(self, rewards: np.ndarray) -> None:
        """Compute them from these rewards, such as shaped ones. The buffer's own ``rewards`` stay as they are."""
        raw_rewards = self.rewards if self.raw_rewards is None else self.raw_rewards
        self._trees, self._columns = None, Columns(self.unflattened_observations(), self.actions, raw_rewards)
        self._backed_up = rewards, self.values, self.episode_starts > 0
        self.advantages[:], self.in_branch[:] = self._plain_advantages(), False
        # Most episodes were never left, and plain GAE is all that they need.
        marked: dict[int, set[int]] = defaultdict(set)
        for row, env in (*self._restarts, *self._sources, *self._values_after, *self._resumed_rows):
            marked[env].update((row, self._sources[row, env].row) if (row, env) in self._sources else (row,))
        trees = [tree for env in sorted(marked) for tree in self._grow_trees(env, marked[env])]
        for tree in trees:
            for rollout, rows in enumerate(tree.rows):
                self.advantages[rows, tree.env] = tree.advantages(rollout)
                self.in_branch[rows, tree.env] = rollout > 0 or tree.is_restart
                if len(tree) > 1:
                    self.weights[rows, tree.env] = tree.weights(rollout) if self.branch_weighting else 1.0
        self.searched_trees = [tree for tree in trees if len(tree) > 1]
        self.returns = self.advantages + self.values

    def _plain_advantages(self) -> np.ndarray:
        """GAE for all envs at once. Each pass doubles how far it reaches."""
        rewards, values, starts = self._backed_up
        for name, numbers in (("rewards", rewards), ("values", values), ("last_values", self._bootstraps)):
            as_steps(name, numbers.ravel())  # A callback may have put a NaN there.
        sums = rewards + self.gamma * np.vstack([values[1:] * ~starts[1:], self._bootstraps]).astype(float) - values
        decay, reach = self.gamma * self.gae_lambda * ~starts[1:], 1
        while decay.any():
            sums[:-reach] += decay * sums[reach:]
            decay, reach = decay[:-reach] * decay[reach:], 2 * reach
        return sums

    @property
    def trees(self) -> list[BufferTree]:
        """The trees behind the advantages. A piece of an episode that was never searched is a tree of one rollout."""
        if self._trees is None:
            self._trees = [tree for env in range(self.n_envs) for tree in self._grow_trees(env)]
        return self._trees

    @property
    def tree_count(self) -> int:
        """``len(trees)``, without making them."""
        begins = self._backed_up[2].copy()
        begins[0] = True
        for place, last_row in self._resumed_rows.items():
            begins[place] = last_row is None
        return int(begins.sum()) - len(self._sources) - sum(not trained for trained in self._restarts.values())

    def _grow_trees(self, env: int, marked: set[int] | None = None) -> list[BufferTree]:
        """:param marked: make only the trees that hold one of these rows"""
        assert self._columns is not None
        (rewards, values, _), trees, placed = self._backed_up, [], list[tuple[BufferTree, int]]()
        owners = np.empty(self.buffer_size, dtype=int)  # for each row, its place in `placed`
        for rows in self._rollout_rows(env):
            if marked is not None and marked.isdisjoint(rows.tolist()):
                continue
            if not self._restarts.get(start := (rows[0], env), True):
                self.trained[rows, env], self.in_branch[rows, env] = False, True
                continue
            if (source := self._sources.get(start)) is None:
                tree = BufferTree(self.gamma, self.gae_lambda, self.backup, env, self._columns, start in self._restarts)
                trees.append(tree)
                branch_from, horizon = None, None
            else:
                tree, parent = placed[owners[source.row]]
                branch_from, horizon = (parent, int(tree.rows[parent].searchsorted(source.row))), source.horizon
            is_last = rows[-1] == self.buffer_size - 1
            last_value = self._bootstraps[env] if is_last else self._values_after.get((rows[-1], env), 0.0)
            owners[rows] = len(placed)
            tree.rows.append(rows)
            placed.append((tree, tree.add(rewards[rows, env], values[rows, env], last_value, branch_from, horizon)))
        return trees

    def _rollout_rows(self, env_index: int) -> list[np.ndarray]:
        """The rows of each of one env's rollouts, in the order in which they began."""
        resumed = {row: last_row for (row, env), last_row in self._resumed_rows.items() if env == env_index}
        cuts = {0, self.buffer_size, *np.flatnonzero(self._backed_up[2][:, env_index]).tolist(), *resumed}
        by_last_row: dict[int, np.ndarray] = {}
        for start, stop in pairwise(sorted(cuts)):
            rows, last_row = np.arange(start, stop), resumed.get(start)
            by_last_row[stop - 1] = rows if last_row is None else np.append(by_last_row.pop(last_row), rows)
        return sorted(by_last_row.values(), key=lambda rows: rows[0])

    def flatten(self) -> None:
        """Give each array one row per transition, as ``get`` does."""
        if not self.generator_ready:
            names = ("observations", "actions", "values", "log_probs", "advantages", "returns", "weights")
            for name in (*names, *vars(self).keys() & {"action_masks"}):
                setattr(self, name, map_arrays(self.swap_and_flatten, getattr(self, name)))
            self.generator_ready = True
            self._share_flat_arrays()

    def unflattened_observations(self) -> Observations:
        """A view of the observations as ``[n_steps, n_envs, *the space's shape]``, also once they are flattened."""
        space: Any = self.observation_space
        shapes = {key: part.shape for key, part in space.items()} if isinstance(space, spaces.Dict) else space.shape
        return map_arrays(self._unflattened, self.observations, shapes)

    def _unflattened(self, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if self.generator_ready:
            return array.reshape(self.n_envs, self.buffer_size, *shape).swapaxes(0, 1)
        return array.reshape(self.buffer_size, self.n_envs, *shape)

    def _share_flat_arrays(self) -> None:
        """Flattening copies. The trees follow it, so that the observations are not held twice."""
        if self._columns is not None:
            self._columns.observations = self.unflattened_observations()

    def shuffled_rows(self) -> np.ndarray:
        """The trained rows of the flattened arrays. When all are trained, this is the order that SB3 would draw."""
        return np.random.permutation(np.flatnonzero(self.trained.T))

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        if not self.generator_ready:
            self.weights = self.swap_and_flatten(self.weights)
        batches = super().get(batch_size)
        first = next(batches)  # SB3 flattens its arrays when the first batch is drawn.
        self._share_flat_arrays()
        if self.trained.all():
            yield first
            yield from batches
            return
        rows = self.shuffled_rows()
        size = batch_size or len(rows)
        for start in range(0, len(rows), size):
            yield self._get_samples(rows[start : start + size])

    def _get_samples(self, batch_inds: np.ndarray, env: VecNormalize | None = None) -> Any:
        samples = super()._get_samples(batch_inds, env)
        return self.samples_class(**samples._asdict(), weights=self.to_torch(self.weights[batch_inds].flatten()))


class DictTreeRolloutBuffer(TreeRolloutBuffer, DictRolloutBuffer):
    """``TreeRolloutBuffer`` for ``Dict`` observations."""


def with_trees(buffer_class: type[RolloutBuffer], tree_class: type[TreeRolloutBuffer]) -> type[TreeRolloutBuffer]:
    """The class that does what ``buffer_class`` does, on trees."""
    if issubclass(buffer_class, TreeRolloutBuffer):
        return buffer_class
    is_stock = issubclass(tree_class, buffer_class)
    return tree_class if is_stock else type(buffer_class.__name__, (buffer_class, tree_class), {})


def why_not_searchable(buffer_class: type[RolloutBuffer], tree_class: type[TreeRolloutBuffer]) -> str | None:
    custom_classes = [cls for cls in buffer_class.__mro__ if not issubclass(tree_class, cls)]
    for method in ("compute_returns_and_advantage", "get", "_get_samples"):
        if not issubclass(buffer_class, TreeRolloutBuffer) and any(method in vars(cls) for cls in custom_classes):
            return (
                f"rollout_buffer_class={buffer_class.__name__} overrides {method}() and would treat branches as "
                f"episodes. Derive it from {tree_class.__name__}, or pass max_searches=0."
            )
    return None
