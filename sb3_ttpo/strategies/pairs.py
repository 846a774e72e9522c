"""Playing each stretch of the trunk twice with the same luck, so that the difference is the policy's doing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_ttpo.strategies.base import Report, Restart, Segment, Step, Strategy, Task
from ttpo_core.checks import check_count
from ttpo_core.discounting import discounted_sums
from ttpo_core.pairs import fit_baselines, sibling_baselines

FIT_STEPS = 512  # A rollout with fewer paired steps is fitted together with those before it.


@dataclass(slots=True)
class _Lane:
    """Where one env stands in the rollout."""

    steps_left: int
    allowed: int = 0
    """The steps of the running stretch, and of its sibling. 0 if it gets none."""
    stretch: Segment | None = None
    """One that waits for its sibling."""


class Pairs(Strategy):
    """For noisy envs: repeats each stretch with the same luck and new actions, and uses each as the other's baseline.

    :param horizon: the steps in a stretch. An episode's end or the rollout's makes it shorter.
    """

    repeats_luck = True

    def __init__(self, horizon: int = 64):
        check_count("horizon", horizon, minimum=1)
        self.horizon = horizon
        self.kept_share: float | None = None
        """Of the advantages' variance, what the latest fit left. None until `FIT_STEPS` steps have been paired."""
        self._lanes: list[_Lane] = []
        self._pairs: list[tuple[Segment, Segment]] = []
        self.forget_fit()

    def forget_fit(self) -> None:
        self.kept_share, self._fitted = None, np.empty((2, 0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_task": None, "_lanes": [], "_pairs": []}  # They lead to the env.

    def begin_rollout(self, task: Task) -> None:
        if task.n_steps < 2:
            task.announce("TTPO pairs no steps: a stretch and its sibling need n_steps of at least 2")
        self._task, self._lanes, self._pairs = task, [_Lane(task.n_steps) for _ in range(task.n_envs)], []
        self._unsaved = [False] * task.n_envs  # which envs are in the first state of a stretch

    def trunk_steps(self, env: int) -> int:
        # The length is settled before the stretch acts, and leaves room for all of its sibling.
        lane = self._lanes[env]
        lane.allowed = min(self.horizon, lane.steps_left // 2) if self._task.can_save(env) else 0
        self._unsaved[env] = lane.allowed > 0
        return lane.allowed or self.horizon

    def keep(self, step: Step) -> list[bool]:
        wanted, self._unsaved = self._unsaved, [False] * len(self._lanes)
        return wanted

    def observe(self, segment: Segment) -> None:
        lane = self._lanes[segment.env]
        lane.steps_left -= len(segment)
        if lane.stretch is not None:
            self._pairs.append((lane.stretch, segment))
        lane.stretch = segment if segment.checkpoints else None

    def next_start(self, env: int) -> Restart | None:
        lane = self._lanes[env]
        if lane.stretch is None:
            return None
        return Restart(lane.stretch.checkpoints.pop(0), steps=lane.allowed, same_luck=True)

    def end_rollout(self) -> Report:
        pairs, self._pairs = self._pairs, []
        if not pairs:
            return Report()
        segments = [segment for pair in pairs for segment in pair]
        advantages = [self._advantages(segment) for segment in segments]
        baselines = [
            each for pair in zip(advantages[::2], advantages[1::2], strict=True) for each in sibling_baselines(*pair)
        ]
        new = np.array([np.concatenate(advantages), np.concatenate(baselines)])
        self._fitted = np.hstack([self._fitted, new])[:, -max(FIT_STEPS, new.shape[1]) :]
        coefficient, kept_share = fit_baselines(*self._fitted)
        self.kept_share = kept_share if self._fitted.shape[1] >= FIT_STEPS else None
        return Report(
            {"sibling_coefficient": coefficient, "kept_variance": kept_share},
            baselines=[(segment, coefficient * each) for segment, each in zip(segments, baselines, strict=True)],
        )

    def _advantages(self, segment: Segment) -> np.ndarray:
        """GAE within the segment. What the trunk meets afterwards is luck that its sibling never shared."""
        gamma, values = self._task.gamma, segment.values.astype(float)
        errors = segment.training_rewards - values
        errors[:-1] += gamma * values[1:]
        errors[-1] += gamma * segment.last_value
        return discounted_sums(errors, gamma * self._task.gae_lambda)

    def state_dict(self) -> dict[str, Any]:
        return {"settings": {"horizon": self.horizon}}
