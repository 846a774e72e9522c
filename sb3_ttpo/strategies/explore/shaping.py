"""Pays the policy for coming nearer to the states in which a reward is held, and for keeping still there."""

import numpy as np

from sb3_ttpo.strategies.base import Segment, Task
from sb3_ttpo.strategies.explore.features import feature_rows
from sb3_ttpo.strategies.returns import Returns

# What a step in the goal pays. The env's best reward is scaled to the same: a critic is slow to learn large values.
PAY = 0.05
STILLNESS = 15  # A feature's change counts as the distance that it would cover in so many steps.
PATIENCE = 100  # updates in which ordinary episodes get no nearer, over which shaping fades out


class Shaping:
    def __init__(self) -> None:
        self._goal = self._scales = np.zeros(1)
        self._nearness, self._record, self._stalled = 0.0, 0.0, 0

    @property
    def promise(self) -> float:
        """From 1 while ordinary episodes get nearer, to 0 once they have long stopped, as behind a wall."""
        return max(0.0, 1 - self._stalled / PATIENCE)

    def aim(self, goals: np.ndarray, usual: np.ndarray, ranges: np.ndarray) -> None:
        """A feature counts as far as the rewarded states agree on it, and the usual ones lie elsewhere."""
        self._goal = np.median(goals, axis=0)
        offsets = usual - self._goal
        far, near = np.abs(offsets).mean(axis=0), np.abs(goals - self._goal).mean(axis=0)
        contrast = np.maximum(far - near, 0) / (np.abs(offsets).std(axis=0) + near + 1e-6)
        scales = np.sqrt(contrast) / (ranges + 1e-9)
        self._scales = scales / (np.linalg.norm(offsets * scales, axis=1).mean() + 1e-12)

    def nearness(self, segment: Segment) -> np.ndarray:
        """For each step: about 0 in the usual states, and 1 at rest in the goal."""
        offsets = (feature_rows(segment.inputs) - self._goal) * self._scales
        changes = np.gradient(offsets, axis=0) if len(offsets) > 1 else 0 * offsets
        nearness = np.maximum(1 - np.linalg.norm(offsets, axis=1), -1)
        motion = np.minimum(STILLNESS * np.linalg.norm(changes, axis=1), 1)
        # Rushing through the goal pays nothing. Far from it motion is free, or the policy would learn to stay put.
        return nearness - np.maximum(nearness, 0) * motion

    def bonuses(
        self, segments: list[Segment], weight: float, returns: Returns, task: Task
    ) -> list[tuple[Segment, np.ndarray]]:
        """What turns a rollout's training rewards into shaped ones.

        :param weight: from 0, which leaves them as they are, to 1
        """
        bonuses, ordinary = [], []
        for segment in segments:
            nearness, trained = self.nearness(segment), segment.training_rewards.astype(float)
            ordinary += [nearness] * (segment.restart is None)
            pay = nearness.astype(float)
            if segment.ending == "terminated":  # Its last state pays for ever, so neither ending nor lingering gains.
                pay[-1] /= max(1 - task.gamma, 1 / max(returns.longest, 1))
            elif segment.ending == "truncated":  # Leave the time limit's bootstrap alone.
                trained[-1] = task.scale_rewards(segment.rewards[-1:])[0]
            rescaling = PAY * segment.rewards / (returns.top - returns.floor) - trained
            # The reward's own scale comes back only in the last third of the fade.
            bonuses.append((segment, weight * PAY * pay + min(1.0, 3 * weight) * rescaling))
        if ordinary:
            self._nearness += 0.2 * (float(np.concatenate(ordinary).mean()) - self._nearness)
        is_record = self._nearness > self._record + 0.01
        self._record, self._stalled = (self._nearness, 0) if is_record else (self._record, self._stalled + 1)
        return bonuses
