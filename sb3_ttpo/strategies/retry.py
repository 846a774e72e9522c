"""Retrying a state of an episode from this rollout: the paper's search, and ours from the critic's peak."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ttpo.checkpoint import Checkpoint
from sb3_ttpo.strategies.base import Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.idle import IdleWatch
from ttpo_core import Forest, Rollout, SearchSettings, Start


@dataclass(slots=True)
class _Window:
    """The steps of one env that the forest gets next: a branch, an episode, or the latest stretch of an episode."""

    branch: Start | None = None
    is_searchable: bool | None = None
    """None until its first state shows whether it begins an episode."""
    # With a horizon, a stretch of trunk begins with the second half of the one before it.
    earlier_rewards: np.ndarray = field(default_factory=lambda: np.empty(0))
    earlier_values: np.ndarray = field(default_factory=lambda: np.empty(0))
    earlier_checkpoints: Mapping[int, Checkpoint] = field(default_factory=dict)
    # The critic's values as `keep` saw them. A callback may have edited those in the buffer.
    values: list[float] = field(default_factory=list)
    highest_value: float = -math.inf


class Retry(Strategy):
    """When an episode ends, retries the best site that the env's trees offer, until none is above the baseline.

    With a horizon H it also decides every H steps. The trunk's last 2H steps then form a tree, whose first H states may
    be retried: for those, the H steps that a branch would replace are known.

    :param settings: ``TTPO``'s search arguments by name. They are read anew for each rollout.
    """

    def __init__(self, settings: Mapping[str, Any]):
        self.settings = settings
        self._idle_watch = IdleWatch()
        self._windows: list[_Window] = []
        self._trunk_windows: dict[int, _Window] = {}  # put aside while an env is in a branch
        self._checkpoints: list[list[Mapping[int, Checkpoint]]] = []  # by tree, rollout and step

    def begin_rollout(self, task: Task) -> None:
        settings = self.settings
        self.backup, self.branch_weighting = settings["backup"], settings["branch_weighting"]
        if self.backup == "auto":
            self.backup = "max" if task.check.deterministic else "mean"
            task.announce(f"TTPO uses {self.backup} backup: {task.check.reason}")
        self._n_steps, self._horizon = task.n_steps, settings["branch_horizon"]
        self._seeks_peaks = settings["branch_selection"] == "peak"
        self.keeps_whole_segments = not self._seeks_peaks
        self._task, self.extra_time = task, 0.0 if self._seeks_peaks else Strategy.extra_time
        search_settings = SearchSettings(
            gamma=task.gamma,
            gae_lambda=task.gae_lambda,
            backup=self.backup,
            max_searches=settings["max_searches"],
            length_penalty=settings["length_penalty"],
            selection=settings["branch_selection"],
            baseline=settings["search_baseline"],
            horizon=self._horizon,
        )
        self._forest, self._checkpoints, self._branches = Forest(search_settings, task.rng), [], 0
        self._windows, self._trunk_windows = [_Window() for _ in range(task.n_envs)], {}

    def keep(self, step: Step) -> list[bool]:
        for index, window in enumerate(self._windows):
            if window.is_searchable is None:
                # An episode that began in the last rollout was partly played by another policy.
                window.is_searchable = bool(self._horizon or step.episode_starts[index]) and self._task.can_save(index)
        if not self._seeks_peaks:
            return [bool(window.is_searchable) for window in self._windows]
        wanted = []
        for window, value in zip(self._windows, step.values.tolist(), strict=True):
            wanted.append(bool(window.is_searchable) and self._may_be_peak(window, value))
            window.values.append(value)
        return wanted

    def _may_be_peak(self, window: _Window, value: float) -> bool:
        """A peak is above every earlier state of its tree's path, so most states need no snapshot."""
        starts_next_tree = len(window.values) == self._horizon
        if is_highest := starts_next_tree or value > window.highest_value:
            window.highest_value = value
        return is_highest

    def trunk_steps(self, env: int) -> int | None:
        return self._horizon and 2 * self._horizon - len(self._windows[env].earlier_values)

    def observe(self, segment: Segment) -> None:
        window = self._windows[segment.env]
        if segment.ends_rollout:  # No step is left for a retry.
            return
        rewards = segment.training_rewards
        values = np.array(window.values) if self._seeks_peaks else segment.values
        checkpoints: Mapping[int, Checkpoint] = segment.checkpoints
        if earlier := len(window.earlier_values):
            rewards, values = np.append(window.earlier_rewards, rewards), np.append(window.earlier_values, values)
            checkpoints = {**window.earlier_checkpoints, **{earlier + step: each for step, each in checkpoints.items()}}

        if window.branch is not None:
            self._add(window.branch, Rollout(rewards, values, segment.last_value), checkpoints, segment.env)
            self._windows[segment.env] = self._trunk_windows.pop(segment.env)
            return
        if not window.is_searchable:
            self._windows[segment.env] = _Window()
            return
        retriable = self._horizon if segment.ending == "paused" else len(values)
        steps = checkpoints if segment.ending == "paused" else ()
        later = {step - retriable: checkpoints[step] for step in steps if step >= retriable}
        self._windows[segment.env] = _Window(None, None, rewards[retriable:], values[retriable:], later)
        self._checkpoints.append([])
        rollout = Rollout(rewards, values, segment.last_value, max_branch_depth=retriable - 1)
        self._add(Start(len(self._forest.trees)), rollout, checkpoints, segment.env)

    def _add(self, start: Start, rollout: Rollout, checkpoints: Mapping[int, Checkpoint], env: int) -> None:
        """Add to the forest, and hold on to only those of the tree's states that can still be chosen."""
        self._forest.add(start, rollout, group=env)
        held, offer = [*self._checkpoints[start.tree], checkpoints], self._forest.offers.get(start.tree)
        if offer is None:
            held = []
        elif self._is_last_search(start.tree):
            held = [{}] * offer.rollout + [{offer.step: held[offer.rollout][offer.step]}]
        self._checkpoints[start.tree] = held

    def _is_last_search(self, tree: int) -> bool:
        return len(self._forest.trees[tree]) == self._forest.settings.max_searches

    def next_start(self, env: int) -> Restart | None:
        if not (self._forest.offers and self._task.has_time(env) and (chosen := self._forest.choose(1, group=env))):
            return None
        (start,) = chosen
        assert start.branch_from is not None
        rollout, step = start.branch_from
        at, is_last = self._checkpoints[start.tree][rollout][step], self._is_last_search(start.tree)
        if is_last:
            self._checkpoints[start.tree] = []
        self._trunk_windows[env], self._windows[env] = self._windows[env], _Window(start, is_searchable=not is_last)
        self._branches += 1
        return Restart(at, steps=self._horizon and int(self._forest.steps_allowed(start)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_task": None, "_checkpoints": [], "_windows": [], "_trunk_windows": {}}  # of the env

    def forget_states(self) -> None:
        self._checkpoints, self._windows, self._trunk_windows = [], [], {}

    def end_rollout(self) -> Report:
        self.forget_states()
        return Report(idle_warning=self._idle_watch.observe(self._forest, self._branches, self._n_steps))
