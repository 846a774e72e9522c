"""The episode of the highest return in the trees, over all rollouts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.collect.segments import RawSteps
from sb3_ttpo.episode import Episode
from sb3_ttpo.observations import Observations, map_arrays, take

MAX_BYTES = 1 << 26  # of the observations of all running episodes. Beyond it, an episode keeps only its actions.


class _Start(NamedTuple):
    """The steps that an episode took in earlier rollouts."""

    total: float = 0.0
    length: int = 0
    actions: tuple[np.ndarray, ...] = ()
    observations: tuple[Observations, ...] | None = ()


class BestEpisode:
    def __init__(self) -> None:
        self.episode: Episode | None = None
        self.starts: dict[int, _Start] = {}
        """By env, of the trunk's running episode. Clear it when steps have gone unseen."""

    def update(self, buffer: TreeRolloutBuffer, steps: RawSteps, first_timestep: int) -> None:
        def offer(start: _Start | None, rows: np.ndarray, env: int) -> None:
            if start is None or not steps.dones[rows[-1], env]:
                return
            total = start.total + float(steps.rewards[rows, env].sum(dtype=float))
            if self.episode is None or total > self.episode.total_reward:
                _, _, actions, seen = _extended(start, steps, rows, env)
                observations = seen and map_arrays(lambda *arrays: np.concatenate(arrays), *seen)
                timestep = first_timestep + (int(rows[-1]) + 1) * buffer.n_envs
                self.episode = Episode(np.concatenate(actions), total, observations, None, timestep)

        earlier, self.starts, is_start = self.starts, {}, buffer.episode_starts > 0
        for env in range(buffer.n_envs):
            trunk = (~buffer.in_branch[:, env]).nonzero()[0]
            if not len(trunk) and env in earlier:
                self.starts[env] = earlier[env]
            for first, stop in pairwise(sorted({0, *is_start[trunk, env].nonzero()[0].tolist(), len(trunk)})):
                start, rows = _Start() if is_start[trunk[first], env] else earlier.get(env), trunk[first:stop]
                offer(start, rows, env)
                if start is not None and stop == len(trunk) and not steps.dones[rows[-1], env]:
                    self.starts[env] = _extended(start, steps, rows, env)
        for tree in (each for each in buffer.searched_trees if not each.is_restart):  # Its past is the strategy's.
            start = _Start() if is_start[tree.rows[0][0], tree.env] else earlier.get(tree.env)
            for path in map(tree.path_to, range(1, len(tree))):
                offer(start, np.concatenate([tree.rows[each][first:stop] for each, first, stop in path]), tree.env)


def _extended(start: _Start, steps: RawSteps, rows: np.ndarray, env: int) -> _Start:
    length, inputs = start.length + len(rows), steps.observations
    step_bytes = sum(part[0].nbytes for part in (inputs.values() if isinstance(inputs, dict) else [inputs]))
    fits = start.observations is not None and length * step_bytes <= MAX_BYTES
    observations = (*(start.observations or ()), take(steps.observations, (rows, env))) if fits else None
    total = start.total + float(steps.rewards[rows, env].sum(dtype=float))
    return _Start(total, length, (*start.actions, steps.actions[rows, env]), observations)
