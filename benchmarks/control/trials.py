"""Ideas on trial in the suite ``dev``. They are callbacks, so that TTPO gains an argument only for one that wins."""

import math
from typing import Any
from unittest.mock import patch

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback

from ttpo_core import Site, Tree, select_branch


def _td_errors(tree: Tree) -> np.ndarray:
    """Of the trunk's steps but its last. Each is known on reaching the next state."""
    values = tree.values(0)
    return tree.rewards(0)[:-1] + tree.gamma * values[1:] - values[:-1]


class _Trial(BaseCallback):
    model: Any

    def _on_step(self) -> bool:
        return True


class TemperedWeights(_Trial):
    """Trains with ``W ** beta``: 1 gives the paper's weights, and 0 none."""

    def __init__(self, beta: float = 1.0):
        super().__init__()
        self.beta = beta

    def _on_rollout_end(self) -> None:
        self.model.rollout_buffer.weights **= self.beta


class AnnealedWeights(TemperedWeights):
    """Beta rises from 0 to 1, so the run ends on the paper's weights."""

    def _on_rollout_end(self) -> None:
        self.beta = min(1.0, self.model.num_timesteps / self.locals["total_timesteps"])
        super()._on_rollout_end()


class AdaptiveWeights(TemperedWeights):
    """Beta falls below 1 as far as the second halves of episodes surprise the critic more than the first halves."""

    def _on_rollout_end(self) -> None:
        early = late = 0.0
        for tree in self.model.rollout_buffer.trees:
            errors = np.square(_td_errors(tree))
            half = len(errors) // 2
            early, late = early + errors[:half].sum(), late + errors[len(errors) - half :].sum()
        self.beta = early / late if late > early else 1.0
        super()._on_rollout_end()


class NoBackup(_Trial):
    """Gives each rollout its own GAE, so a branch is just an episode that starts late. For no horizon."""

    def _on_rollout_end(self) -> None:
        RolloutBuffer.compute_returns_and_advantage(
            self.model.rollout_buffer, self.locals["values"], self.locals["dones"]
        )


class ShareCap(_Trial):
    """Moves ``max_searches`` by one after each rollout, to hold the share of branch steps near ``share``."""

    def __init__(self, share: float):
        super().__init__()
        self.share = share

    def _on_training_start(self) -> None:
        self._most = self._next = self.model.max_searches

    def _on_rollout_start(self) -> None:
        self.model.max_searches = self._next

    def _on_rollout_end(self) -> None:
        change = -1 if self.model.rollout_buffer.in_branch.mean() > self.share else 1
        self._next = min(self._most, max(0, self.model.max_searches + change))


class _SiteRule(_Trial):
    """Puts ``select`` in the place of the library's rule, which has no hook. Each run has a process of its own."""

    def select(self, tree: Tree, *settings: Any) -> Site:
        raise NotImplementedError

    def _on_training_start(self) -> None:
        self._rule = patch("ttpo_core.forest.select_branch", self.select)
        self._rule.start()

    def _on_training_end(self) -> None:
        self._rule.stop()


class SearchesByLength(_SiteRule):
    """Gives an episode one search for every ``steps`` of its length: short episodes fail often enough as it is."""

    def __init__(self, steps: int):
        super().__init__()
        self.steps = steps

    def select(self, tree: Tree, *settings: Any) -> Site:
        is_due = len(tree) * self.steps <= len(tree.rewards(0))
        return select_branch(tree, *settings) if is_due else Site(0, 0, score=0.0)


class LongEpisodes(_SiteRule):
    """Searches only episodes of at least ``steps``: the states of shorter ones are cheap to reach from the start."""

    def __init__(self, steps: int):
        super().__init__()
        self.steps = steps

    def select(self, tree: Tree, *settings: Any) -> Site:
        return select_branch(tree, *settings) if len(tree.rewards(0)) >= self.steps else Site(0, 0, score=0.0)


class BestStates(_SiteRule):
    """Retries the state that the critic values most. Where that is the start, a new episode is as good."""

    def depth(self, values: np.ndarray) -> int:
        return int(values.argmax())

    def select(self, tree: Tree, *unused_settings: Any) -> Site:
        path = tree.greedy_path()
        values = np.concatenate([tree.values(rollout)[start:stop] for rollout, start, stop in path])
        depth = self.depth(values)
        rollout = next(rollout for rollout, _, stop in path if depth < tree.depth(rollout, stop))
        return Site(rollout, depth - tree.depth(rollout), score=float(values[depth] - values[0]))


class LastGoodStates(BestStates):
    """Retries the last state that the critic values as much as the start."""

    def depth(self, values: np.ndarray) -> int:
        return int(np.flatnonzero(values >= values[0])[-1])


class UncertainSites(_SiteRule):
    """Retries the first state that surprises the critic more than the median episode of the last rollout ever did.

    Nothing after that state has a say, so branch weights leave no bias of selection. For one search and no horizon.
    """

    def __init__(self) -> None:
        super().__init__()
        self.threshold = math.inf

    def select(self, tree: Tree, *unused_settings: Any) -> Site:
        (surprises,) = np.nonzero(np.abs(_td_errors(tree)) > self.threshold)
        return Site(0, int(surprises[0]) + 1, score=1.0) if len(surprises) else Site(0, 0, score=0.0)

    def _on_rollout_end(self) -> None:
        if largest := [np.abs(_td_errors(tree)).max(initial=0.0) for tree in self.model.rollout_buffer.trees]:
            self.threshold = float(np.median(largest))
