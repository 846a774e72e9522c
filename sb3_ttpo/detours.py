"""Search within one rollout. The trunk is an ordinary PPO stream; a branch is a detour from it."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from sb3_ttpo.borrowing import BorrowWatch
from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.engine import Observations
from sb3_ttpo.snapshots import VecSnapshot
from ttpo_core import Forest, Rollout, Start


class _Trunk(NamedTuple):
    """What is put aside during a detour."""

    snapshot: Any
    observation: Observations
    noise: th.Tensor | None


@dataclass(slots=True)
class _Lane:
    """What one env is running."""

    first_row: int = 0
    branch: Start | None = None
    trunk: _Trunk | None = None
    snapshots: dict[int, Any] | None = None  # by buffer row; None when no state of this run can be chosen


@dataclass(slots=True)
class _Placement:
    """Where a tree lies in its env's column of the buffer."""

    first_rows: list[int] = field(default_factory=list)
    snapshots: dict[int, Any] = field(default_factory=dict)

    def row(self, rollout: int, step: int) -> int:
        return self.first_rows[rollout] + step


class Detours:
    """Decides, whenever an env's episode ends, whether it retries an earlier state or goes on with its trunk.

    :param forest: empty, with the settings of the search
    :param snapshots: of the env that is being stepped
    :param buffer: the buffer that is being filled
    :param episode_starts: which envs are at the start of an episode. The others' episodes were begun under the
        previous policy and are not searched.
    :param sde: the policy's action distribution, if it uses gSDE
    """

    def __init__(
        self,
        forest: Forest,
        snapshots: VecSnapshot,
        buffer: TreeRolloutBuffer,
        episode_starts: np.ndarray,
        sde: StateDependentNoiseDistribution | None = None,
    ):
        self.forest = forest
        self.in_branch = np.zeros(buffer.n_envs, dtype=bool)
        """Which envs are on a detour. Replaced, never changed in place, so callbacks may keep it."""
        self.borrowing = BorrowWatch(snapshots)
        self._running = 0
        self._snapshots = snapshots
        self._buffer = buffer
        self._sde = sde
        self._lanes = [_Lane(snapshots={} if is_start else None) for is_start in episode_starts]
        self._placements: list[_Placement] = []

    def save_states(self) -> None:
        """Call before acting: once an episode has ended, the VecEnv has already moved on."""
        for index, lane in enumerate(self._lanes):
            if lane.snapshots is not None:
                lane.snapshots[self._buffer.pos] = self._snapshots.save(index)

    def trunk_infos(self, infos: Any) -> Any:
        """The infos with those of branches blanked, for the statistics of episodes."""
        return [{} if self.in_branch[index] else info for index, info in enumerate(infos)] if self._running else infos

    def start_afresh(self, observations: Observations) -> Observations:
        """Give up every running episode and reset the env. Call before storing the step that they end with."""
        observations = deepcopy(observations)
        for index, lane in enumerate(self._lanes):
            if lane.trunk is not None:
                self._resume_trunk(index, observations)  # for what the env carries from episode to episode
            lane.first_row, lane.snapshots = self._buffer.pos + 1, {}
        return self._snapshots.venv.reset()

    def redirect(self, ended: list[int], observations: Observations) -> Observations:
        """Send each env whose episode ended in the last stored step on a detour, or back to its trunk.

        :param ended: the indices of those envs
        :param observations: what the VecEnv returned
        :return: the observations that the policy sees next
        """
        for index in ended:
            self._add_to_forest(index)
        # VecFrameStack hands out its own array, which a restore writes to.
        observations = deepcopy(observations) if isinstance(observations, dict) else observations.copy()
        for index in ended:
            lane = self._lanes[index]
            lane.first_row = self._buffer.pos
            if chosen := self.forest.choose(1, group=index):
                self._start_branch(index, chosen[0], observations)
            else:
                if lane.trunk is not None:
                    self._resume_trunk(index, observations)
                lane.snapshots = {}
        return observations

    def return_to_trunks(self, observations: Observations, episode_starts: np.ndarray) -> tuple[Observations, Any]:
        """Drop the running branches and free all snapshots. Returns the arguments as they then stand."""
        self.borrowing.close()
        self._placements.clear()
        for lane in self._lanes:
            lane.snapshots = None
        away = [index for index, lane in enumerate(self._lanes) if lane.trunk is not None]
        if not away:
            return observations, episode_starts
        observations, episode_starts = deepcopy(observations), episode_starts.copy()
        failures = []
        for index in away:
            try:
                self._resume_trunk(index, observations)
                episode_starts[index] = True
            except Exception as error:  # One dead worker must not leave the others in their branches.
                failures.append(error)
        if failures:
            raise failures[0]
        return observations, episode_starts

    def _add_to_forest(self, index: int) -> None:
        lane = self._lanes[index]
        if lane.branch is None and lane.snapshots is None:
            return
        start = lane.branch or Start(len(self.forest.trees))
        rows = slice(lane.first_row, self._buffer.pos)
        self.forest.add(start, Rollout(self._buffer.rewards[rows, index], self._buffer.values[rows, index]), index)
        if lane.branch is None:
            self._placements.append(_Placement())
        placement = self._placements[start.tree]
        placement.first_rows.append(lane.first_row)
        placement.snapshots.update(lane.snapshots or {})

        offer = self.forest.offers.get(start.tree)
        if offer is None:
            placement.snapshots = {}
        elif self._is_last_search(start.tree):
            row = placement.row(offer.rollout, offer.step)
            placement.snapshots = {row: placement.snapshots[row]}

    def _is_last_search(self, tree: int) -> bool:
        return len(self.forest.trees[tree]) == self.forest.settings.max_searches

    def _start_branch(self, index: int, start: Start, observations: Observations) -> None:
        lane, placement = self._lanes[index], self._placements[start.tree]
        assert start.branch_from is not None
        row = placement.row(*start.branch_from)
        if lane.trunk is None:
            lane.trunk = _Trunk(self._snapshots.save(index), _read(observations, index), self._noise(index))
            self._set_in_branch(index, True)
        self._snapshots.restore(index, placement.snapshots[row], rewind_rng=False)
        _write(observations, index, _read(self._buffer.observations, (row, index)))
        if self._sde is not None:
            # With the old noise matrix, the same state would give the same actions again.
            self._set_noise(index, self._sde.weights_dist.sample())
        self._buffer.mark_branch(index, row)
        lane.branch, lane.snapshots = start, {}
        if self._is_last_search(start.tree):
            lane.snapshots, placement.snapshots = None, {}

    def _resume_trunk(self, index: int, observations: Observations) -> None:
        lane = self._lanes[index]
        assert lane.trunk is not None
        self._snapshots.restore(index, lane.trunk.snapshot, rewind_rng=False)
        self._set_in_branch(index, False)
        _write(observations, index, lane.trunk.observation)
        if lane.trunk.noise is not None:
            self._set_noise(index, lane.trunk.noise)
        lane.branch = lane.trunk = None

    def _set_in_branch(self, index: int, in_branch: bool) -> None:
        self._snapshots.set_in_branch(index, in_branch)
        self.in_branch = self.in_branch.copy()
        self.in_branch[index] = in_branch
        self._running += 1 if in_branch else -1

    def _noise(self, index: int) -> th.Tensor | None:
        if self._sde is None:
            return None
        matrix = self._sde.exploration_matrices[index] if self._has_noise_per_env() else self._sde.exploration_mat
        return matrix.detach().clone()

    def _set_noise(self, index: int, matrix: th.Tensor) -> None:
        assert self._sde is not None
        if self._has_noise_per_env():
            self._sde.exploration_matrices.detach()[index] = matrix
        else:
            self._sde.exploration_mat = matrix

    def _has_noise_per_env(self) -> bool:
        """SB3 uses one shared matrix for a single env, and after ``reset_noise`` with another count."""
        return self._sde is not None and 1 < len(self._lanes) == len(self._sde.exploration_matrices)


def _read(observations: Observations, where: Any) -> Observations:
    if isinstance(observations, dict):
        return {key: _read(part, where) for key, part in observations.items()}
    return observations[where].copy()


def _write(observations: Observations, index: int, observation: Observations) -> None:
    if isinstance(observations, dict):
        for key, part in observations.items():
            _write(part, index, observation[key])
    else:
        # The buffer stores a Discrete observation with shape (1,), the VecEnv with shape ().
        observations[index] = observation.reshape(observations.shape[1:])
