"""What ordinary episodes earn, which rewards stand out, and whether those are too rare to learn from."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sb3_ttpo.strategies.base import Segment

RECENT_EPISODES = 10  # or as many as take the steps below
RECENT_STEPS = 4096
MIN_EPISODES = 5
MIN_STEPS = 1000
MAX_EPISODE = 10_000  # A longer one is taken in pieces.
RARE_SHARE = 1 / 500
CLEAR_SHARE = 0.1  # of the most that can be gained. A smaller gain is none.


class Ordinary(NamedTuple):
    """An episode of a trunk."""

    rewards: np.ndarray
    has_succeeded: bool


_UNPLAYED = Ordinary(np.zeros(0), False)


class Returns:
    """Follows the trunks' episodes, in the env's own rewards."""

    def __init__(self) -> None:
        self.is_deterministic = True
        self.floor = math.inf
        """The most that a step earns by doing nothing special: the lowest that Tukey's upper fence has been."""
        self.top = -math.inf
        """The highest reward of any step, in a branch too."""
        self.longest = 0
        self.episodes: deque[Ordinary] = deque()
        """The latest."""
        self._running: dict[int, Ordinary] = {}
        self._recent: deque[tuple[np.ndarray, np.ndarray]] = deque()  # rewards and actions
        self._steps = self._episode_steps = 0

    def observe(self, segment: Segment) -> None:
        """Take note of a segment of a trunk."""
        rewards = segment.rewards
        self._recent.append((rewards, segment.actions))
        self._steps += len(rewards)
        while self._steps - len(self._recent[0][0]) >= RECENT_STEPS:
            self._steps -= len(self._recent.popleft()[0])

        if self.floor == math.inf and self._steps >= MIN_STEPS / 4:
            self.review()

        episode = self._running.pop(segment.env, _UNPLAYED if segment.starts_episode else None)
        if episode is None:  # We did not see it begin.
            return
        rewards = np.concatenate([episode.rewards, rewards])
        episode = Ordinary(rewards, self.succeeds(segment, len(rewards)) or episode.has_succeeded)
        self.longest = max(self.longest, len(rewards))
        if segment.ending != "paused" or len(rewards) >= MAX_EPISODE:
            self.episodes.append(episode)
            episode, self._episode_steps = _UNPLAYED, self._episode_steps + len(rewards)
            while len(self.episodes) > RECENT_EPISODES and self._episode_steps > RECENT_STEPS:
                self._episode_steps -= len(self.episodes.popleft().rewards)
        if segment.ending == "paused":
            self._running[segment.env] = episode

    def review(self) -> None:
        """Bring the floor up to date."""
        if self._recent:
            low, high = np.quantile(np.concatenate([rewards for rewards, _ in self._recent]), (0.25, 0.75))
            self.floor = min(self.floor, float(high + 1.5 * (high - low)))

    def lose_track(self) -> None:
        """Steps of the running episodes have gone unseen."""
        self._running.clear()

    def gains(self, rewards: np.ndarray) -> np.ndarray:
        """How far each reward is above the floor, or 0 if it does not stand out."""
        return np.where(rewards > self._least_gain, rewards - self.floor, 0.0)

    @property
    def _least_gain(self) -> float:
        return self.floor + CLEAR_SHARE * max(self.top - self.floor, 0.0)

    def succeeds(self, segment: Segment, depth: int) -> bool:
        """Whether a segment has a reward that stands out, or ends an episode early in which each step costs."""
        rewards = segment.rewards
        self.top = max(self.top, most := float(rewards.max()))
        ends_early = segment.ending == "terminated" and depth < self.longest
        return most > self._least_gain or bool(ends_early and self.floor < 0 and rewards[-1] >= self.floor)

    @property
    def is_known(self) -> bool:
        """Whether enough steps were seen to judge the policy."""
        return self._steps >= MIN_STEPS

    @property
    def shortest(self) -> int:
        """The length of the shortest recent episode or, until one has ended, of the shortest running one."""
        return min((len(each.rewards) for each in self.episodes or self._running.values()), default=0)

    @property
    def wait(self) -> float:
        """About how many steps of failed episodes there are for each that succeeds."""
        episodes = [*self.episodes, *self._running.values()]
        failed = [len(each.rewards) for each in episodes if not each.has_succeeded]
        return sum(failed) / (1 + len(episodes) - len(failed))

    def why_rare(self) -> str | None:
        """Why the latest episodes give the policy too little to learn from. None if they don't, or it's too soon."""
        if not self.is_known:
            return None
        self.review()
        rewards, actions = map(np.concatenate, zip(*self._recent, strict=True))
        if rewards.min() < rewards.max() <= 0 and self._are_costs_of_acting(rewards, actions):
            return "the only rewards so far are costs of acting"
        is_gain = self.gains(rewards) > 0
        # A stay in the goal is one lesson, however many steps it lasts.
        if self.floor > 0 or is_gain.mean() > 0.25 or np.mean(is_gain[1:] > is_gain[:-1]) > RARE_SHARE:
            return None
        totals = [float(each.rewards.sum()) for each in self.episodes if not self.gains(each.rewards).any()]
        if len(totals) < MIN_EPISODES:
            others = rewards[~is_gain]
            is_flat = np.ptp(others) == 0 and len(self.episodes) <= RECENT_EPISODES
            return f"{len(others)} of the last {len(rewards)} steps earned {others[0] + 0.0:g}" if is_flat else None
        alike = np.isclose(totals, usual := np.median(totals), rtol=1e-6, atol=0).sum()
        if alike < (1 - CLEAR_SHARE) * len(totals):
            return None
        return f"{alike} of the last {len(self.episodes)} episodes returned {usual + 0.0:g}"

    def _are_costs_of_acting(self, rewards: np.ndarray, actions: np.ndarray) -> bool:
        """Whether the rewards grow with the size of continuous actions, or are one fee that some actions avoid."""
        if (kinds := len(np.unique(rewards))) <= 2:
            lengths = {len(each.rewards) for each in self.episodes}
            return self.is_deterministic and len(lengths) == 1 and np.mean(rewards == 0) > 1 / 3
        if kinds < len(rewards) / 4:  # Any costs of a few discrete actions would fit below.
            return False
        actions = actions.reshape(len(rewards), -1).astype(np.float64)
        sizes = np.column_stack([np.ones(len(rewards)), np.abs(actions), actions**2])
        residuals = rewards - sizes @ np.linalg.lstsq(sizes, rewards, rcond=None)[0]
        return sizes.shape[1] < len(rewards) / 4 and residuals.std() < 1e-4 * rewards.std()
