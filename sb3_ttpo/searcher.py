"""What search keeps about one env from rollout to rollout."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.detours import Detours
from sb3_ttpo.snapshots import SnapshotReport, VecSnapshot
from ttpo_core import Forest, SearchSettings


class Searcher:
    """Holds an env's snapshot machinery while ``learn`` runs, and the result of its self-check for good.

    :param env: the training env
    :param seed: for ``branch_selection="random"``, which must not draw from the streams that PPO uses
    """

    def __init__(self, env: VecEnv, seed: int | None):
        self.env = env
        self._rng = np.random.default_rng(seed)
        self._snapshots: VecSnapshot | None = None
        self._report: SnapshotReport | None = None
        self._replayed_before = 0

    def open(self) -> VecSnapshot:
        if self._snapshots is None:
            self._snapshots = VecSnapshot(self.env)
        return self._snapshots

    def close(self) -> None:
        snapshots, self._snapshots = self._snapshots, None
        if snapshots is not None:
            snapshots.close()

    def check(self) -> SnapshotReport:
        """The result of the env's self-check, which the first call runs."""
        if self._report is None:
            self._report = self.open().check()
        return self._report

    def plan(
        self, settings: SearchSettings, buffer: TreeRolloutBuffer, episode_starts: np.ndarray, sde: Any
    ) -> Detours:
        """Begin the search of one rollout."""
        self._replayed_before = self.open().replayed_steps
        return Detours(Forest(settings, self._rng), self.open(), buffer, episode_starts, sde)

    def replay_metrics(self) -> dict[str, float]:
        """The steps that this rollout replayed to restore states, for envs that are restored so."""
        total = self.open().replayed_steps
        return {"search/replayed_steps": total - self._replayed_before} if total else {}
