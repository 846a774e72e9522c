"""The episode of the highest return in the trees, over all rollouts."""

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
        best = -np.inf if self.episode is None else self.episode.total_reward
        for tree in buffer.trees:
            if tree.is_restart:  # Its past is the strategy's to know.
                continue
            env, trunk, earlier = tree.env, tree.rows[0], self.starts.pop(tree.env, None)
            if (start := _Start() if buffer.episode_starts[trunk[0], env] else earlier) is None:
                continue
            if not steps.dones[trunk[-1], env]:
                self.starts[env] = _extended(start, steps, trunk, env)
            for rollout in (each for each in range(len(tree)) if steps.dones[tree.rows[each][-1], env]):
                pieces = [tree.rows[each][first:stop] for each, first, stop in tree.path_to(rollout)] if rollout else ()
                rows = np.concatenate(pieces) if pieces else trunk
                if (total := start.total + float(steps.rewards[rows, env].sum(dtype=float))) > best:
                    best, (_, _, actions, seen) = total, _extended(start, steps, rows, env)
                    observations = seen and map_arrays(lambda *arrays: np.concatenate(arrays), *seen)
                    timestep = first_timestep + (int(rows[-1]) + 1) * buffer.n_envs
                    self.episode = Episode(np.concatenate(actions), total, observations, None, timestep)


def _extended(start: _Start, steps: RawSteps, rows: np.ndarray, env: int) -> _Start:
    length, inputs = start.length + len(rows), steps.observations
    step_bytes = sum(part[0].nbytes for part in (inputs.values() if isinstance(inputs, dict) else [inputs]))
    fits = start.observations is not None and length * step_bytes <= MAX_BYTES
    observations = (*(start.observations or ()), take(steps.observations, (rows, env))) if fits else None
    total = start.total + float(steps.rewards[rows, env].sum(dtype=float))
    return _Start(total, length, (*start.actions, steps.actions[rows, env]), observations)
