"""Coverage against gradient bias, for OPTS and for fixed branching, and the extra credit that max backup gives."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.language.frozen import TREE_GROUPS, Frozen, frozen
from benchmarks.language.store import Row
from benchmarks.language.study import Study
from benchmarks.tree_credit import credit_by_distance, extra_credit
from llm_ttpo.text_forest import TextForest, TextTree
from ttpo_core import SearchSettings, Start

BUDGETS = (1, 3, 7)


def measure(study: Study, seed: int) -> Iterator[Row]:
    model, rng = frozen(study, study.train_data), np.random.default_rng(seed)
    prompts = model.prompts(seed)
    reference, _ = model.reference(prompts, rng)
    roots = model.roots(prompts * TREE_GROUPS, rng)

    def figures(trees: Sequence[TextTree], backup: str = "mean", weighted: bool = True) -> np.ndarray:
        error = model.tree_gradient(trees, backup, weighted)[0] / TREE_GROUPS - reference
        solved = np.array([any(response.reward for response in tree.responses) for tree in trees])
        coverage = solved.reshape(TREE_GROUPS, -1).any(axis=0).mean()
        return np.array([np.linalg.norm(error) / np.linalg.norm(reference), coverage, solved.mean()])

    for gae_lambda in study.gae_lambdas:
        searched = model.plant(roots, SearchSettings(max_searches=BUDGETS[-1], gae_lambda=gae_lambda), rng)
        fixed = model.plant(roots, SearchSettings(max_searches=0), rng)
        unsearched = figures(fixed.trees)
        for budget, rounds in zip(BUDGETS, np.diff([0, *BUDGETS]), strict=True):
            for _ in range(rounds):
                branch_alike(model, fixed, model.search_round(searched, rng), rng)
            arms = {
                "fixed + NaivePG": (fixed.trees, "mean", False),
                "fixed + TTPG": (fixed.trees, "mean", True),
                "OPTS + TTPG, mean backup": (searched.trees, "mean", True),
                "OPTS + TTPG, max backup": (searched.trees, "max", True),
            }
            labels = {"lambda": gae_lambda, "budget": budget}
            for method, (trees, backup, weighted) in arms.items():
                changes = figures(trees, backup, weighted) - unsearched
                yield {
                    **labels,
                    "method": method,
                    **dict(zip(("bias_change", "coverage_gain", "tree_coverage_gain"), changes, strict=True)),
                    "unsearched_bias": unsearched[0],
                    "unsearched_coverage": unsearched[1],
                    "branches": np.mean([len(tree.responses) - 1 for tree in trees]),
                }
            edges = [2**power for power in range(study.max_completion_length.bit_length() + 1)]
            for decay in (1.0, gae_lambda):
                credits = credit_by_distance((extra_credit(tree.tree, decay) for tree in searched.trees), edges)
                for edge, credit in zip(edges, credits, strict=True):
                    if np.isfinite(credit):
                        yield labels | {"credit_lambda": decay, "distance": edge, "credit": credit}


def branch_alike(model: Frozen, fixed: TextForest, searched_trees: list[int], rng: np.random.Generator) -> None:
    """Give each problem as many branches as the search did, on random trees that reach the fixed position."""
    position, problems = model.study.fixed_position, len(fixed.trees) // TREE_GROUPS
    chosen: list[int] = []
    for problem, count in enumerate(np.bincount(np.array(searched_trees, dtype=int) % problems)):
        own = rng.permutation(range(problem, len(fixed.trees), problems)).tolist()
        chosen += [tree for tree in own if len(fixed.trees[tree].responses[0].token_ids) > position][:count]
    trees = [fixed.trees[tree] for tree in chosen]
    suffixes = model.continuations([tree.prompt for tree in trees], rng, [tree.prefix(0, position) for tree in trees])
    for tree, suffix in zip(chosen, suffixes, strict=True):
        fixed.add(suffix, Start(tree, (0, position)))
