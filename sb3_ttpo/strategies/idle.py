"""Tell the user, once, when search never fires."""

from ttpo_core import Forest

IDLE_UPDATES = 10
# Peaks come and go as the policy changes: on Hopper they vanish for up to 25 updates, and then return.
PEAKLESS_UPDATES = 50


class IdleSearchWarning(UserWarning):
    """Search is on but has not fired for many updates, so training is plain PPO."""


class IdleWatch:
    """Counts the updates in a row without a branch, and what kept them from one."""

    def __init__(self) -> None:
        self._has_warned = self._has_fired = False
        self._updates = self._trees = self._offers = 0

    def observe(self, forest: Forest, branches: int, n_steps: int) -> str | None:
        """Take note of one rollout. Returns the warning's text when it is due."""
        if branches:
            self._has_fired = True
            self._updates = self._trees = self._offers = 0
            return None
        self._updates += 1
        self._trees += len(forest.trees)
        self._offers += len(forest.offers)
        may_resume = self._has_fired and self._trees > 0 and forest.settings.selection == "peak"
        if self._updates < (PEAKLESS_UPDATES if may_resume else IDLE_UPDATES) or self._has_warned:
            return None
        self._has_warned = True
        return (
            f"Search has not fired for {self._updates} updates, so TTPO is training as plain PPO. "
            f"{self._explain(forest, n_steps)} To train without search and its snapshots, set max_searches=0."
        )

    def _explain(self, forest: Forest, n_steps: int) -> str:
        baseline, horizon = forest.settings.baseline, forest.settings.horizon
        quarter = f"branch_horizon={max(1, min(200, n_steps // 4))}"
        if not self._trees and horizon:
            return (
                f"A running episode is searched once it has taken twice branch_horizon={horizon} steps in one "
                f"rollout, and n_steps={n_steps} is too short for that. Set {quarter}."
            )
        if not self._trees:
            return (
                f"Only an episode that starts and ends inside one rollout is searched, and none fitted in "
                f"n_steps={n_steps}. Raise n_steps to a few times the episode length, or set {quarter}."
            )
        finished = f"{self._trees} episodes{' or stretches of one' if horizon else ''} could have been searched"
        if baseline == "mean" and self._offers:
            return (
                f"{finished}, but none scored above the mean of its rollout's episodes, as search_baseline='mean' "
                f"demands. Set search_baseline='zero', or raise n_steps={n_steps} so that more episodes are compared."
            )
        if not isinstance(baseline, str) and baseline > 0:
            return f"{finished}, but none scored above search_baseline={baseline}. Lower it, or use 'zero'."
        if forest.settings.selection == "peak":
            return (
                f"{finished}, but in none did the critic's value rise to a peak and then fall, as "
                "branch_selection='peak' demands. That is usual where no later state is better than the start, or "
                "where episodes end well. To retry any failure, as the paper does, pass search='paper'."
            )
        return (
            f"{finished}, but each did at least as well as the critic expected, so no retry looked worthwhile. "
            "This passes once the critic catches up: VecNormalize or a larger vf_coef helps it."
        )
