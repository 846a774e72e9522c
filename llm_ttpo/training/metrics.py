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
                self.add({"search/branch_reward": response.reward, "search/branch_length": response.steps})
                continue
            self.add({"reward": response.reward, "completions/mean_length": response.steps})
            self.add({"completions/clipped_ratio": float(response.truncated)})
            self.add({"completions/mean_terminated_length": None if response.truncated else response.steps})
            self.add({f"rewards/{name}/mean": part for name, part in response.rewards_by_function.items()})
            if response.turns:
                replies = [reply for turn in response.turns for reply in turn.replies]
                self.add({"tools/call_frequency": len(replies)})
                self.extend({"tools/failure_frequency": [float(reply.has_failed) for reply in replies]})

    def pooled(self, ranks: Ranks) -> "Tally":
        """The numbers of all ranks."""
        pooled = Tally()
        for part in ranks.gather(dict(self.numbers)):
            pooled.extend(part)
        return pooled

    def means(self) -> dict[str, float]:
        return {name: float(np.mean(figures)) for name, figures in self.numbers.items() if figures}

    def spreads(self) -> dict[str, float]:
        """The standard deviations of rewards and the extremes of lengths, under GRPO's names."""
        figures = {}
        for name, numbers in self.numbers.items():
            if (name == "reward" or (name.startswith("rewards/") and name.endswith("/mean"))) and len(numbers) > 1:
                figures["reward_std" if name == "reward" else name[:-4] + "std"] = float(np.std(numbers, ddof=1))
        if "completions/mean_length" in self.numbers:
            for kind in ("length", "terminated_length"):
                lengths = np.array(self.numbers.get(f"completions/mean_{kind}") or [0.0])
                figures |= {f"completions/{of}_{kind}": float(getattr(lengths, of)()) for of in ("min", "mean", "max")}
        return figures


def share_of_even_groups(trees: Sequence[TextTree], ranks: Ranks) -> dict[str, float]:
    """Of the prompts with several responses, the share whose rewards are all equal."""
    own = [(hash(tuple(tree.prompt.token_ids)), [each.reward for each in tree.responses]) for tree in trees]
    groups: dict[int, list[float | None]] = defaultdict(list)
    for prompt, rewards in ranks.concatenate(own):
        groups[prompt] += rewards
    are_even = [len(set(rewards) - {None}) < 2 for rewards in groups.values() if len(rewards) > 1]
    return {"frac_reward_zero_std": float(np.mean(are_even))} if are_even else {}


def tree_metrics(trees: Sequence[TextTree], ranks: Ranks, has_critic: bool = True) -> dict[str, float]:
    """The ``search/`` figures, and how much of the first rollouts' returns the critic foresaw."""
    metrics = metrics_from_totals(ranks.sum_by_key(search_totals(tree.tree for tree in trees)))
    metrics |= share_of_even_groups(trees, ranks)
    if not has_critic:
        return metrics
    moments = np.zeros(5)
    for tree in trees:
        returns, errors = tree.tree.returns(0), tree.tree.advantages(0)
        moments += np.array([len(returns), returns.sum(), returns @ returns, errors.sum(), errors @ errors])
    count, returns_sum, returns_squares, errors_sum, errors_squares = ranks.sum(moments)
    spread = returns_squares - returns_sum**2 / max(count, 1)
    if spread > 1e-9 * returns_squares:
        metrics["critic/explained_variance"] = float(1 - (errors_squares - errors_sum**2 / count) / spread)
    return metrics
