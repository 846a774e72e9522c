"""The figures that are logged about rollouts and trees, pooled over ranks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from llm_ttpo.rollouts import Response
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.ranks import Ranks
from ttpo_core.metrics import metrics_from_totals, search_totals


class Tally:
    """Lists of numbers by name, reported as their means."""

    def __init__(self) -> None:
        self.numbers: dict[str, list[float]] = defaultdict(list)

    def add(self, figures: Mapping[str, float | None]) -> None:
        for name, figure in figures.items():
            if figure is not None:
                self.numbers[name].append(figure)

    def extend(self, lists: Mapping[str, Sequence[float]]) -> None:
        for name, figures in lists.items():
            self.numbers[name] += figures

    def add_responses(self, responses: Sequence[Response]) -> None:
        """Branches are kept apart: each retries a bad response, so their mean says little about the policy."""
        for response in responses:
            self.add({"rewards/unscored_ratio": float(response.reward is None)})
            if response.is_branch:
                self.add({"search/branch_reward": response.reward, "search/branch_length": len(response.own_tokens)})
                continue
            self.add({"reward": response.reward, "completions/mean_length": len(response.token_ids)})
            self.add({"completions/clipped_ratio": float(response.truncated)})
            self.add({f"rewards/{name}/mean": part for name, part in response.rewards_by_function.items()})

    def pooled(self, ranks: Ranks) -> "Tally":
        """The numbers of all ranks."""
        pooled = Tally()
        for part in ranks.gather(dict(self.numbers)):
            pooled.extend(part)
        return pooled

    def means(self) -> dict[str, float]:
        return {name: float(np.mean(figures)) for name, figures in self.numbers.items() if figures}

    def reward_spread(self) -> dict[str, float]:
        rewards = self.numbers.get("reward", [])
        return {"reward_std": float(np.std(rewards, ddof=1))} if len(rewards) > 1 else {}


def tree_metrics(trees: Sequence[TextTree], ranks: Ranks) -> dict[str, float]:
    """The ``search/`` figures, and how much of the first rollouts' returns the critic foresaw."""
    metrics = metrics_from_totals(ranks.sum_by_key(search_totals(tree.tree for tree in trees)))
    moments = np.zeros(5)
    for tree in trees:
        returns, errors = tree.tree.returns(0), tree.tree.advantages(0)
        moments += np.array([len(returns), returns.sum(), returns @ returns, errors.sum(), errors @ errors])
    count, returns_sum, returns_squares, errors_sum, errors_squares = ranks.sum(moments)
    spread = returns_squares - returns_sum**2 / max(count, 1)
    if spread > 1e-9 * returns_squares:
        metrics["critic/explained_variance"] = float(1 - (errors_squares - errors_sum**2 / count) / spread)
    return metrics
