"""What the policy usually earns, and whether its episodes give it anything to learn from."""

import math
from collections import deque

import numpy as np

from sb3_ttpo.strategies.base import Segment

RECENT_EPISODES = 20
RECENT_STEPS = 4096
MIN_EPISODES = 5
MIN_STEPS = 1000
ALIKE_SHARE = 0.9
RARE_SHARE = 1 / 500


class Returns:
    """Follows the trunks' episodes, in the env's own rewards."""

    def __init__(self) -> None:
        self.best, self.worst = -math.inf, math.inf
        """Of all finished episodes, those that end in a branch too."""
        self.lowest_usual = math.inf
        self.is_deterministic = True
        self.has_terminated = False
        self._episodes: deque[tuple[float, int]] = deque(maxlen=RECENT_EPISODES)
        self._running: dict[int, tuple[float, int]] = {}
        self._rewards: deque[np.ndarray] = deque()
        self._actions: deque[np.ndarray] = deque()
        self._steps = 0
        self._usual = self._rate = 0.0
        self._length = math.inf

    def observe(self, segment: Segment) -> None:
        """Take note of a segment of a trunk."""
        rewards = segment.rewards
        self._rewards.append(rewards)
        self._actions.append(segment.actions)
        self._steps += len(rewards)
        while self._steps - len(self._rewards[0]) >= RECENT_STEPS:
            self._steps -= len(self._rewards.popleft())
            self._actions.popleft()
        self.has_terminated |= segment.ending == "terminated"

        so_far = (0.0, 0) if segment.starts_episode else self._running.pop(segment.env, None)
        if so_far is None:  # We did not see this episode begin.
            return
        total, length = so_far[0] + float(rewards.sum()), so_far[1] + len(rewards)
        if segment.ending == "paused":
            self._running[segment.env] = total, length
            if not self._episodes:
                self._rate = total / length
            return
        self._running.pop(segment.env, None)
        self._episodes.append((total, length))
        self._usual, self._length = (sum(column) / len(self._episodes) for column in zip(*self._episodes, strict=True))
        self._rate = self._usual / self._length
        self.lowest_usual = min(self.lowest_usual, self._usual)
        self.note_finished(total)

    @property
    def is_known(self) -> bool:
        """Whether enough steps were seen to judge the policy."""
        return self._steps >= MIN_STEPS

    @property
    def shortest(self) -> int:
        """The length of the shortest recent episode or, until one has ended, of the shortest running one."""
        return min((length for _, length in self._episodes or self._running.values()), default=0)

    @property
    def learned(self) -> float:
        """How far the usual return has risen: from its lowest or, for a policy that earns, from the worst episode."""
        return max(0.0, self._usual - (max(self.worst, 0) if self._usual > 0 else self.lowest_usual))

    def note_finished(self, total: float) -> None:
        self.best, self.worst = max(self.best, total), min(self.worst, total)

    def lose_track(self) -> None:
        """Steps of the running episodes have gone unseen."""
        self._running.clear()

    def gain(self, total: float, steps: int, is_finished: bool) -> float:
        """How far a return is above the policy's usual one. An unfinished episode is compared over its own steps."""
        if is_finished and self._episodes:
            return total - self._usual
        return total - self._rate * min(steps, self._length)

    def why_uninformative(self) -> str | None:
        """Why the latest episodes give the policy nothing to learn from, or None if they do or it's too soon to say."""
        if not self.is_known:
            return None
        rewards = np.concatenate(self._rewards)
        typical = np.median(rewards)
        if rewards.min() < rewards.max() <= 0 and self._are_costs_of_acting(rewards):
            return "the only rewards so far are costs of acting"
        if np.mean(rewards > typical) > RARE_SHARE:
            return None
        if len(self._episodes) < MIN_EPISODES:
            return f"each of {self._steps} steps earned {typical:g}" if typical <= 0 == np.ptp(rewards) else None
        totals = np.array([total for total, _ in self._episodes])
        usual = np.median(totals)
        alike = np.isclose(totals, usual, rtol=1e-6, atol=0).sum()
        # A policy that always earns the same, where it could have earned less, has learned something.
        if alike < ALIKE_SHARE * len(totals) or (usual > 0 and self.worst < usual * (1 - 1e-6)):
            return None
        return f"{alike} of the last {len(totals)} episodes returned {usual + 0.0:g}"

    def _are_costs_of_acting(self, rewards: np.ndarray) -> bool:
        """Whether the rewards grow with the size of continuous actions, or are one fee that some actions avoid."""
        if len(np.unique(rewards)) <= 2:
            lengths = {length for _, length in self._episodes}
            return self.is_deterministic and len(lengths) == 1 and np.mean(rewards == 0) > 1 / 3
        actions = np.concatenate(self._actions).reshape(len(rewards), -1).astype(np.float64)
        if len(np.unique(rewards)) < len(rewards) / 4:  # Any costs of a few discrete actions would fit below.
            return False
        sizes = np.column_stack([np.ones(len(rewards)), np.abs(actions), actions**2])
        residuals = rewards - sizes @ np.linalg.lstsq(sizes, rewards, rcond=None)[0]
        return sizes.shape[1] < len(rewards) / 4 and residuals.std() < 1e-4 * rewards.std()
