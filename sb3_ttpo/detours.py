"""Search within one rollout. The trunk is an ordinary PPO stream; a branch is a detour from it."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from sb3_ttpo.borrowing import BorrowWatch
from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.engine import Observations
from sb3_ttpo.sde_noise import SdeNoise
from sb3_ttpo.snapshots import VecSnapshot
from ttpo_core import Forest, Rollout, Start


@dataclass(slots=True)
class _Run:
    """What one env is running: a branch, or a stretch of its trunk."""

    first_row: int
    stop_row: float
    """It pauses before this row, unless its episode ends first."""
    snapshots: dict[int, Any] | None
    """Of the states that may be chosen, by buffer row. None when none of this run can be."""
    branch: Start | None = None
    earlier_rows: list[int] = field(default_factory=list)
    """The second half of the previous stretch, with which this one begins."""
    highest_value: float = -math.inf


class _Trunk(NamedTuple):
    """What is put aside during a detour."""

    snapshot: Any
    observation: Observations
    noise: th.Tensor | None
    run: _Run


@dataclass(slots=True)
class _Placement:
    """Where a tree lies in its env's column of the buffer."""

    rows: list[list[int]] = field(default_factory=list)  # by rollout and step
    snapshots: dict[int, Any] = field(default_factory=dict)


class Detours:
    """Decides, whenever an env's episode ends, whether it retries an earlier state or goes on with its trunk.

    With a horizon H, it also decides every H steps. The last 2H steps of the trunk then form a tree, whose first H
    states may be retried: for those, the H steps that a branch would replace are known.

    :param forest: empty, with the settings of the search
    :param snapshots: of the env that is being stepped
    :param buffer: the buffer that is being filled
    :param episode_starts: which envs are at the start of an episode. The others' episodes were begun under the
        previous policy, and are searched only with a horizon.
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
        self._horizon = forest.settings.horizon
        self._stretch = 2 * (self._horizon or math.inf)
        self.next_pause = self._stretch
        """The buffer position at which ``redirect`` must be called, even if no episode has ended."""
        self._snapshots = snapshots
        self._buffer = buffer
        self._noise = SdeNoise(sde, buffer.n_envs)
        self._runs = [_Run(0, self._stretch, {} if is_start or self._horizon else None) for is_start in episode_starts]
        self._trunks: dict[int, _Trunk] = {}
        self._placements: list[_Placement] = []
        self._seeks_peaks = forest.settings.selection == "peak"
        # Peaks are found in the values that decided what to save, whatever a callback does to the buffer's.
        self._values = np.empty_like(buffer.values) if self._seeks_peaks else buffer.values

    def save_states(self, values: np.ndarray) -> None:
        """Call before stepping: once an episode has ended, the VecEnv has already moved on.

        :param values: the critic's, of the states to save
        """
        row = self._buffer.pos
        if self._seeks_peaks:
            self._values[row] = values
        for index, run in enumerate(self._runs):
            if run.snapshots is not None and (not self._seeks_peaks or self._may_be_peak(run, values[index])):
                run.snapshots[row] = self._snapshots.save(index)

    def _may_be_peak(self, run: _Run, value: float) -> bool:
        """A peak is above every earlier state of its tree's path, so most states need no snapshot."""
        starts_next_tree = self._buffer.pos - run.first_row == self._horizon
        if is_highest := starts_next_tree or value > run.highest_value:
            run.highest_value = value
        return is_highest

    def trunk_infos(self, infos: Any) -> Any:
        """The infos with those of branches blanked, for the statistics of episodes."""
        return [{} if self.in_branch[index] else info for index, info in enumerate(infos)] if self._trunks else infos

    def start_afresh(self, observations: Observations) -> Observations:
        """Give up every running episode and reset the env. Call before storing the step that they end with."""
        observations = deepcopy(observations)
        for index in sorted(self._trunks):
            self._restore_trunk(index, observations)  # for what the env carries from episode to episode
        first_row = self._buffer.pos + 1
        self.next_pause = first_row + self._stretch
        self._runs = [_Run(first_row, self.next_pause, {}) for _ in self._runs]
        return self._snapshots.venv.reset()

    def redirect(
        self, observations: Observations, dones: np.ndarray, values_of: Callable[[Observations], th.Tensor]
    ) -> tuple[Observations, np.ndarray]:
        """Send each env whose run ended or paused in the last stored step on a detour, or on with its trunk.

        :param observations: what the VecEnv returned
        :param dones: likewise
        :param values_of: the critic
        :return: the observations that the policy sees next, and whether each begins an episode or a branch
        """
        row = self._buffer.pos
        stopped = [index for index, run in enumerate(self._runs) if dones[index] or run.stop_row == row]
        if paused := [index for index in stopped if not dones[index]]:
            next_values = dict(zip(paused, values_of(_read(observations, paused)).flatten().tolist(), strict=True))
        for index in stopped:
            self._close_run(index, None if dones[index] else next_values[index])
        # VecFrameStack hands out its own array, which a restore writes to.
        observations = deepcopy(observations) if isinstance(observations, dict) else observations.copy()
        episode_starts = dones.copy()
        for index in stopped:
            chosen = self.forest.choose(1, group=index)
            if not dones[index] and (chosen or index in self._trunks):
                self._buffer.mark_pause(index, next_values[index])
            if chosen:
                self._start_branch(index, chosen[0], observations)
            elif index in self._trunks:
                self._resume_trunk(index, observations)
            episode_starts[index] = not self._runs[index].earlier_rows
        self.next_pause = min(run.stop_row for run in self._runs)
        return observations, episode_starts

    def return_to_trunks(self, observations: Observations, episode_starts: np.ndarray) -> tuple[Observations, Any]:
        """Drop the running branches and free all snapshots. Returns the arguments as they then stand."""
        self.borrowing.close()
        self._placements.clear()
        self._runs.clear()
        if not self._trunks:
            return observations, episode_starts
        observations, episode_starts = deepcopy(observations), episode_starts.copy()
        failures = []
        for index in sorted(self._trunks):
            try:
                episode_starts[index] = not self._restore_trunk(index, observations).earlier_rows
            except Exception as error:  # One dead worker must not leave the others in their branches.
                failures.append(error)
        if failures:
            raise failures[0]
        return observations, episode_starts

    def _close_run(self, index: int, next_value: float | None) -> None:
        """Hand a run to the forest, and line up the trunk's next stretch. ``next_value`` is None if it ended."""
        run, row = self._runs[index], self._buffer.pos
        rows = [*run.earlier_rows, *range(run.first_row, row)]
        max_depth = None
        if run.branch is None:
            ahead = [] if next_value is None else rows[self._horizon :]
            saved = run.snapshots or {}
            snapshots = {each: saved.pop(each) for each in ahead if each in saved}
            self._runs[index] = _Run(row, row + self._stretch - len(ahead), snapshots, earlier_rows=ahead)
            if run.snapshots is None:
                return
            max_depth = len(rows) - len(ahead) - 1
            self._placements.append(_Placement())

        start = run.branch or Start(len(self.forest.trees))
        rewards, values = self._buffer.rewards[rows, index], self._values[rows, index]
        self.forest.add(start, Rollout(rewards, values, next_value or 0.0, max_depth), index)
        placement = self._placements[start.tree]
        placement.rows.append(rows)
        placement.snapshots.update(run.snapshots or {})
        offer = self.forest.offers.get(start.tree)
        if offer is None:
            placement.snapshots = {}
        elif self._is_last_search(start.tree):
            offered_row = placement.rows[offer.rollout][offer.step]
            placement.snapshots = {offered_row: placement.snapshots[offered_row]}

    def _is_last_search(self, tree: int) -> bool:
        return len(self.forest.trees[tree]) == self.forest.settings.max_searches

    def _start_branch(self, index: int, start: Start, observations: Observations) -> None:
        assert start.branch_from is not None
        placement, (rollout, step), row = self._placements[start.tree], start.branch_from, self._buffer.pos
        source_row = placement.rows[rollout][step]
        if index not in self._trunks:
            state = self._snapshots.save(index), _read(observations, index), self._noise.get(index)
            self._trunks[index] = _Trunk(*state, self._runs[index])
            self._set_in_branch(index, True)
        self._snapshots.restore(index, placement.snapshots[source_row], rewind_rng=False)
        _write(observations, index, _read(self._buffer.observations, (source_row, index)))
        self._noise.redraw(index)
        self._buffer.mark_branch(
            index, source_row, self._horizon and min(self._horizon, self._buffer.buffer_size - row)
        )
        self._runs[index] = _Run(row, row + self.forest.steps_allowed(start), {}, start)
        if self._is_last_search(start.tree):
            self._runs[index].snapshots, placement.snapshots = None, {}

    def _resume_trunk(self, index: int, observations: Observations) -> None:
        run = self._runs[index] = self._restore_trunk(index, observations)
        run.first_row = self._buffer.pos
        run.stop_row = run.first_row + self._stretch - len(run.earlier_rows)
        if run.earlier_rows:
            self._buffer.mark_resume(index, run.earlier_rows[-1])

    def _restore_trunk(self, index: int, observations: Observations) -> _Run:
        trunk = self._trunks.pop(index)
        self._snapshots.restore(index, trunk.snapshot, rewind_rng=False)
        self._set_in_branch(index, False)
        _write(observations, index, trunk.observation)
        self._noise.set(index, trunk.noise)
        return trunk.run

    def _set_in_branch(self, index: int, in_branch: bool) -> None:
        self._snapshots.set_in_branch(index, in_branch)
        self.in_branch = self.in_branch.copy()
        self.in_branch[index] = in_branch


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
