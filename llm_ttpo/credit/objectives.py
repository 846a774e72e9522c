"""``multi_objective_aggregation="normalize_then_sum"``: each function's rewards are normalised within a group."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from llm_ttpo.rollouts import Response
from llm_ttpo.training.ranks import Ranks

SPREAD_FLOOR = 1e-4  # GRPO's


class Objectives:
    """:param roots: this rank's whole responses, which set the scales. Branches are no fair sample."""

    def __init__(self, roots: Sequence[Response], weights: Sequence[float], ranks: Ranks):
        self._weights, self._rewards = weights, defaultdict[tuple[int, str], list[float]](list)
        for group, rewards in ranks.concatenate([(each.group, each.rewards_by_function) for each in roots]):
            for name, reward in rewards.items():
                self._rewards[group, name] += [] if reward is None else [reward]

    def normalize(self, responses: Sequence[Response]) -> None:
        for response in responses:
            terms = zip(self._weights, response.rewards_by_function.items(), strict=True)
            response.normalized_reward = sum(
                weight * _standard_score(reward, self._rewards[response.group, name])
                for weight, (name, reward) in terms
                if reward is not None
            )


def _standard_score(reward: float, group: list[float]) -> float:
    """A branch gets no more than a member of the group could, even if those all earned the same."""
    if len(group) < 2:
        return 0.0
    most = np.sqrt(len(group))
    return float(np.clip((reward - np.mean(group)) / (np.std(group, ddof=1) + SPREAD_FLOOR), -most, most))
