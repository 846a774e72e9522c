"""The episode of the highest return in the trees, over all rollouts."""

from typing import NamedTuple

import numpy as np

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.collect.segments import RawSteps
from sb3_ttpo.episode import Episode
from sb3_ttpo.observations import Observations, bytes_in, map_arrays, take

MAX_BYTES = 1 << 26  # of the observations of all running episodes. Beyond it, the oldest keep only their actions.


class _Earlier(NamedTuple):
    """The steps that the trunks' running episodes took in one rollout."""

    envs: np.ndarray
    actions: np.ndarray
    observations: Observations


class BestEpisode:
    def __init__(self, n_envs: int) -> None:
        self.episode: Episode | None = None
        self._earlier: list[_Earlier] = []
        # Of each trunk's running episode: its return so far, NaN if steps went unseen, and its first of `_earlier`.
        self._totals, self._firsts = np.full(n_envs, np.nan), np.zeros(n_envs, int)

    def lose_track(self) -> None:
        """Steps of the running episodes have gone unseen."""
        self._totals[:] = np.nan

    def update(self, buffer: TreeRolloutBuffer, steps: RawSteps, first_timestep: int) -> None:
        def offer(total: float, rows: np.ndarray, env: int) -> None:
            if total > (-np.inf if self.episode is None else self.episode.total_reward):
                earlier = self._earlier[self._firsts[env] :] if numbers[rows[0], env] == 0 else []
                pieces = [(each, each.envs == env) for each in earlier] + [(steps, (rows, env))]
                actions, observations = np.concatenate([each.actions[own] for each, own in pieces]), None
                if all(each.observations is not None for each in earlier):
                    seen = [take(each.observations, own) for each, own in pieces]
                    observations = map_arrays(lambda *arrays: np.concatenate(arrays), *seen)
                timestep = first_timestep + (int(rows[-1]) + 1) * buffer.n_envs
                self.episode = Episode(actions, float(total), observations, None, timestep)

        # Each env's episodes are numbered. Its number 0 began before this rollout.
        numbers = ((buffer.episode_starts > 0) & ~buffer.in_branch).cumsum(axis=0)
        is_played, envs = buffer.trained & ~buffer.in_branch, np.arange(buffer.n_envs)
        totals, earlier_totals = np.zeros((buffer.n_envs, numbers.max() + 1)), self._totals
        totals[:, 0] = earlier_totals
        np.add.at(totals.ravel(), (envs * totals.shape[1] + numbers)[is_played], steps.rewards[is_played].astype(float))
        ended_envs, last_rows = (steps.dones & is_played).T.nonzero()
        if len(ended := np.nan_to_num(totals[ended_envs, numbers[last_rows, ended_envs]], nan=-np.inf)):
            env, row = ended_envs[best := ended.argmax()], last_rows[best]
            offer(ended[best], np.flatnonzero(is_played[:, env] & (numbers[:, env] == numbers[row, env])), env)
        for tree in (each for each in buffer.searched_trees if not each.is_restart):  # Its past is the strategy's.
            before = earlier_totals[tree.env] if numbers[tree.rows[0][0], tree.env] == 0 else 0.0
            for path in map(tree.path_to, range(1, len(tree))):
                rows = np.concatenate([tree.rows[each][first:stop] for each, first, stop in path])
                if steps.dones[rows[-1], tree.env]:
                    rows = rows[buffer.trained[rows, tree.env]]
                    offer(before + steps.rewards[rows, tree.env].sum(dtype=float), rows, tree.env)

        self._totals = totals[envs, numbers[-1]]
        self._firsts[(numbers[-1] > 0) | np.isnan(self._totals)] = len(self._earlier)
        self._keep(steps, (is_played & (numbers == numbers[-1]) & ~np.isnan(self._totals)).nonzero())

    def _keep(self, steps: RawSteps, running: tuple[np.ndarray, ...]) -> None:
        latest = _Earlier(running[1], steps.actions[running], take(steps.observations, running))
        earlier = self._earlier = [*self._earlier[(unneeded := self._firsts.min()) :], latest]
        self._firsts, size = self._firsts - unneeded, 0
        for index in reversed(range(len(earlier))):
            if earlier[index].observations is None:
                break
            if (size := size + bytes_in(earlier[index].observations)) > MAX_BYTES:
                earlier[index] = earlier[index]._replace(observations=None)
