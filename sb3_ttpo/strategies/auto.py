"""The default search, which picks one of the others by what it sees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_ttpo.episode import Episode
from sb3_ttpo.strategies.base import Report, Restart, Segment, Step, Strategy, Task
from sb3_ttpo.strategies.explore import Explore
from sb3_ttpo.strategies.pairs import FIT_STEPS, Pairs
from sb3_ttpo.strategies.retry import Retry

# Half of the states in pairs are repeats, so they pay only if they leave less than about this share of the variance.
MAX_KEPT_SHARE = 0.6
SMOOTHING = 0.3  # the weight of the latest rollout in that share
# After a trial of pairs has failed, the next comes so many times its steps later. The wait then doubles.
FIRST_WAIT = 4
TOO_LITTLE_REMOVED = ". Pairs removed too little noise"
TOO_FEW_PAIRS = ". Snapshots cost too much, or rollouts were too short, to measure pairs"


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


class _Off(Strategy):
    keeps_whole_segments = True


class Auto(Strategy):
    """Before each rollout it chooses: exploring while reward is rare, pairs while they remove enough of an env's noise,
    and otherwise the paper's search, if episodes are short enough for that.

    :param settings: of the paper's search, as for `Retry`
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings, self.explore, self._retry = settings, Explore(), Retry(settings)
        self.chosen = "paper"
        """``"paper"``, ``"explore"``, ``"pairs"`` or ``"off"``."""
        self._running: Strategy = self._retry
        self._trial, self._why_exploring = _PairsTrial(), ""

    @property
    def best_episode(self) -> Episode | None:
        """As ``Explore.best_episode``. None unless exploring was chosen."""
        return self.explore.best_episode

    def forget_states(self) -> None:
        self.explore.forget_env()
        self._retry.forget_states()
        self._trial, self._why_exploring = _PairsTrial(), ""

    def begin_rollout(self, task: Task) -> None:
        self._retry.settings, returns, previous = self.settings, self.explore.returns, self._running
        returns.is_deterministic = task.check.deterministic
        if not task.continues:
            returns.lose_track()
        self.chosen, self._running, reason = self._choose(task)
        task.announce(f"TTPO chose search={self.chosen!r}: {reason}")
        self._running.begin_rollout(task if self._running is previous else replace(task, continues=False))
        for name in ("backup", "branch_weighting", "keeps_whole_segments", "repeats_luck", "extra_time"):
            setattr(self, name, getattr(self._running, name))
        self._steps, self._announce = task.n_steps * task.n_envs, task.announce

    def _choose(self, task: Task) -> tuple[str, Strategy, str]:
        returns = self.explore.returns
        if not self._why_exploring and (reason := returns.why_rare()):
            self._why_exploring = reason
            return "explore", self.explore, reason
        # It goes on while it is needed at all, but comes back only if it is much needed.
        if self._why_exploring and self.explore.need() > (0 if self.chosen == "explore" else 0.5):
            return "explore", self.explore, self._why_exploring
        if not task.check.deterministic and returns.is_known and (reason := self._trial.why_due()):
            return "pairs", self._trial.pairs, reason
        # An episode must start and end inside the rollout, and under the mean baseline there must be a second.
        episodes = 2 if task.n_envs == 1 and self.settings["search_baseline"] == "mean" else 1
        if self.settings["branch_horizon"] is None and episodes * returns.shortest >= task.n_steps:
            reason = f"episodes are too long for n_steps={task.n_steps}. To search them, raise it or set branch_horizon"
            return "off", _Off(), reason + self._trial.verdict
        return "paper", self._retry, f"nothing shows reward to be rare{self._trial.verdict}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_announce": None}  # It leads to the model.

    def keep(self, step: Step) -> Sequence[bool] | np.ndarray:
        return self._running.keep(step)

    def observe(self, segment: Segment) -> None:
        if self.chosen != "explore" and segment.restart is None:
            self.explore.returns.observe(segment)
        self._running.observe(segment)

    def next_start(self, env: int) -> Restart | None:
        return self._running.next_start(env)

    def trunk_steps(self, env: int) -> int | None:
        return self._running.trunk_steps(env)

    def end_rollout(self) -> Report:
        report = self._running.end_rollout()
        self._trial.end_rollout(self._steps, has_run=self.chosen == "pairs")
        if report.idle_warning is not None:  # Nobody has asked for this search, so that is no cause for a warning.
            self._announce(report.idle_warning)
        if self._why_exploring and self.chosen != "explore":  # It costs no step to keep the policy on a known way.
            report = replace(report, imitate=self.explore.examples())
        return replace(report, idle_warning=None)

    def state_dict(self) -> dict[str, Any]:
        return self.explore.state_dict() if self.explore.best_episode or self.explore.paths else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.explore.load_state_dict(state)
