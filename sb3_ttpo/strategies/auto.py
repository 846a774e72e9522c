"""The default search, which picks one of the others by what it sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_ttpo.presets import DEFAULT_SEARCH
from sb3_ttpo.strategies.base import Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore import Episode, Explore
from sb3_ttpo.strategies.pairs import FIT_STEPS, Pairs
from sb3_ttpo.strategies.retry import Retry
from sb3_ttpo.strategies.returns import Returns

# Half of the states in pairs are repeats, so they pay only if they leave less than about this share of the variance.
MAX_KEPT_SHARE = 0.6
SMOOTHING = 0.3  # the weight of the latest rollout in that share
# After a trial of pairs has failed, the next comes so many times its steps later. The wait then doubles.
FIRST_WAIT = 4
TOO_LITTLE_REMOVED = ". Pairs removed too little noise"
TOO_FEW_PAIRS = ". Snapshots were too dear, or rollouts too short, to measure pairs"


class _PairsTrial:
    """Says when to run pairs: for as long as they remove enough variance, and ever more rarely to see if they do."""

    def __init__(self) -> None:
        self.pairs = Pairs()
        self.verdict = ""
        """Ends the reason for another search, so that the log shows when pairs stopped."""
        self._kept_share: float | None = None
        self._wait, self._steps_to_wait, self._trial_steps = FIRST_WAIT, 0, 0

    def why_due(self) -> str | None:
        if self._steps_to_wait > 0:
            return None
        if self._kept_share is None:
            return "the env is noisy, so it measures how much of that a sibling with the same luck removes"
        return f"a sibling with the same luck leaves less than {MAX_KEPT_SHARE:.0%} of the advantages' variance"

    def end_rollout(self, steps: int, has_run: bool) -> None:
        if not has_run:
            self._steps_to_wait -= steps
            return
        self._trial_steps = min(self._trial_steps + steps, max(steps, 2 * FIT_STEPS))
        if (latest := self.pairs.kept_share) is None:
            if self._trial_steps < 2 * FIT_STEPS:
                return
            latest = 1.0
        earlier = latest if self._kept_share is None else self._kept_share
        self._kept_share = earlier + SMOOTHING * (latest - earlier)
        if self._kept_share > MAX_KEPT_SHARE:
            self.verdict = TOO_FEW_PAIRS if self.pairs.kept_share is None else TOO_LITTLE_REMOVED
            self._steps_to_wait, self._wait = self._wait * self._trial_steps, 2 * self._wait
            self._kept_share, self._trial_steps = None, 0
            self.pairs.forget_fit()


class Auto(Strategy):
    """Explores once episodes prove uninformative, and runs pairs where they remove enough of an env's noise.

    Otherwise it retries peaks, unless only the time limit ends episodes.
    """

    def __init__(self) -> None:
        self.explore = Explore()
        self.chosen = "peak"
        """``"peak"``, ``"explore"``, ``"pairs"`` or ``"off"``."""
        self._trial = _PairsTrial()
        self._strategies = {"peak": Retry(DEFAULT_SEARCH), "explore": self.explore, "off": Strategy()}
        self._strategies["pairs"] = self._trial.pairs
        self._running = self._strategies[self.chosen]
        self._reason = ""

    @property
    def best_episode(self) -> Episode | None:
        """As ``Explore.best_episode``. None unless exploring was chosen."""
        return self.explore.best_episode

    @property
    def _returns(self) -> Returns:
        return self.explore.returns

    def begin_rollout(self, task: Task) -> None:
        self._task, self._returns.is_deterministic = task, task.check.deterministic
        if self.chosen == "explore":  # It fades out by itself.
            self._choose("explore", self._reason)
        elif reason := self._returns.why_uninformative():
            self._choose("explore", reason)
        elif not task.check.deterministic and self._returns.is_known and (reason := self._trial.why_due()):
            self._choose("pairs", reason)
        elif not self._stop_if_only_timed_out():
            self._choose("peak", f"episodes may end early, and nothing shows reward to be rare{self._trial.verdict}")
        self._running.begin_rollout(task)
        self.extra_time = self._running.extra_time

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_task": None}  # It leads to the env.

    def _choose(self, name: str, reason: str) -> None:
        self.chosen, self._running, self._reason = name, self._strategies[name], reason
        self.repeats_luck = name == "pairs"
        self.saves_states = name != "off"
        self._task.announce(f"TTPO chose search={name!r}: {reason}")

    def _stop_if_only_timed_out(self) -> bool:
        if only_timed_out := self._returns.has_timed_out and not self._returns.has_terminated:
            self._running.abandon_segments()
            reason = "episodes end only by the time limit, and retrying peaks has not paid there"
            self._choose("off", reason + self._trial.verdict)
        return only_timed_out

    def keep(self, step: Step) -> Sequence[bool] | np.ndarray:
        return self._running.keep(step)

    def observe(self, segment: Segment) -> None:
        if self.chosen != "explore" and segment.restart is None:
            self._returns.observe(segment)
            if self.chosen == "peak":
                self._stop_if_only_timed_out()
        self._running.observe(segment)

    def next_start(self, env: int) -> Restart | None:
        return self._running.next_start(env)

    def trunk_steps(self, env: int) -> int | None:
        return self._running.trunk_steps(env)

    def end_rollout(self) -> Report:
        report = self._running.end_rollout()
        self._trial.end_rollout(self._task.n_steps * self._task.n_envs, has_run=self.chosen == "pairs")
        return replace(report, figures={"strategy": self.chosen, **report.figures})

    def abandon_segments(self) -> None:
        self._returns.lose_track()
        self._running.abandon_segments()

    def forget_states(self) -> None:
        for strategy in self._strategies.values():
            strategy.forget_states()

    def state_dict(self) -> dict[str, Any]:
        return self.explore.state_dict() if self.chosen == "explore" else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.chosen, self._reason = "explore", "the saved model was exploring"
        self.explore.load_state_dict(state)
