"""What more branches gain with a learned critic, and whether it matters where they start."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from benchmarks.language.frozen import frozen
from benchmarks.language.store import Row
from benchmarks.language.study import Study
from llm_ttpo.search import SearchConfig
from llm_ttpo.text_forest import TextTree
from ttpo_core import Tree

BUDGETS = (0, 1, 3, 7, 15)


def measure_guidance(study: Study, seed: int) -> Iterator[Row]:
    return _measure(study, seed, [("reward", "performance_difference"), ("value", "performance_difference")])


def measure_position(study: Study, seed: int) -> Iterator[Row]:
    return _measure(study, seed, [("reward", rule) for rule in ("performance_difference", "random", "midpoint")])


def _measure(study: Study, seed: int, arms: list[tuple[str, str]]) -> Iterator[Row]:
    """Every arm starts from the same responses."""
    model, rng = frozen(study, study.test_data), np.random.default_rng(seed)
    roots = model.roots(model.prompts(seed) * study.trees, rng)
    for gae_lambda in study.gae_lambdas:
        for guidance, selection in arms:
            settings = SearchConfig(max_searches=BUDGETS[-1], gae_lambda=gae_lambda).search_settings(guidance)
            forest = model.plant(roots, dataclasses.replace(settings, selection=selection), rng)
            before = np.mean([greedy_returns(tree) for tree in forest.trees], axis=0)
            for budget, rounds in zip(BUDGETS, np.diff([0, *BUDGETS]), strict=True):
                for _ in range(rounds):
                    model.search_round(forest, rng)
                after = np.mean([greedy_returns(tree) for tree in forest.trees], axis=0)
                branches = [branch for tree in forest.trees for branch in tree.responses[1:]]
                positions = [position for tree in forest.trees for position in tree.tree.branch_position]
                yield {
                    **{"lambda": gae_lambda, "guidance": guidance, "selection": selection, "budget": budget},
                    "accuracy": after[1],
                    "lambda_gain": after[0] - before[0],
                    "gain": after[1] - before[1],
                    "branches": len(branches) / len(roots),
                    "branch_tokens": sum(len(branch.own_tokens) for branch in branches) / len(roots),
                    "position": np.mean(positions) if positions else None,
                }


def greedy_returns(text_tree: TextTree) -> tuple[float, float]:
    """The lambda-return and the true return of the greedy path, with the verifier's reward whatever guided it."""
    tree = text_tree.tree
    path = tree.greedy_path()
    rewards, values = (
        np.concatenate([steps(rollout)[start:stop] for rollout, start, stop in path])
        for steps in (tree.rewards, tree.values)
    )
    chain = Tree(tree.gamma, tree.gae_lambda)
    return float(chain.returns(chain.add(rewards, values))[0]), float(rewards.sum())
