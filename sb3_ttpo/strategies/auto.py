"""The default search, which picks one of the others by what it sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_ttpo.presets import DEFAULT_SEARCH
from sb3_ttpo.strategies.base import Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore import Episode, Explore
from sb3_ttpo.strategies.retry import Retry
from sb3_ttpo.strategies.returns import Returns


class Auto(Strategy):
    """Explores once episodes prove uninformative. Otherwise retries peaks, unless only the time limit ends episodes."""

    def __init__(self) -> None:
        self.explore = Explore()
        self.chosen = "peak"
        """``"peak"``, ``"explore"`` or ``"off"``."""
        self._strategies = {"peak": Retry(DEFAULT_SEARCH), "explore": self.explore, "off": Strategy()}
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
        elif not self._stop_if_only_timed_out():
            self._choose("peak", "episodes may end early, and nothing shows reward to be rare")
        self._running.begin_rollout(task)
        self.extra_time = self._running.extra_time

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_task": None}  # It leads to the env.

    def _choose(self, name: str, reason: str) -> None:
        self.chosen, self._running, self._reason = name, self._strategies[name], reason
        self.holds_states = name == "explore"
        self._task.announce(f"TTPO chose search={name!r}: {reason}")

    def _stop_if_only_timed_out(self) -> bool:
        if only_timed_out := self._returns.has_timed_out and not self._returns.has_terminated:
            self._running.abandon_segments()
            self._choose("off", "episodes end only by the time limit, and retrying peaks has not paid there")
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
        return replace(report, figures={"strategy": self.chosen, **report.figures})

    def abandon_segments(self) -> None:
        self._returns.lose_track()
        self._running.abandon_segments()

    def forget_states(self) -> None:
        self.explore.forget_states()

    def forget_steps(self) -> None:
        self._running.abandon_segments()
        self.explore.forget_steps()

    def state_dict(self) -> dict[str, Any]:
        return self.explore.state_dict() if self.chosen == "explore" else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.chosen, self._reason = "explore", "the saved model was exploring"
        self.explore.load_state_dict(state)
