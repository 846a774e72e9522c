"""The error of NaivePG and TTPG on trees that branch at their midpoint."""

from collections.abc import Iterator

import numpy as np

from benchmarks.language.frozen import TREE_GROUPS, frozen
from benchmarks.language.store import Row
from benchmarks.language.study import Study
from benchmarks.statistics import gradient_errors
from ttpo_core import SearchSettings, Start

SUFFIXES = (0, 1, 3, 7, 15)
POOLED_GROUPS = (1, 2, 4)
ESTIMATORS = {"NaivePG": False, "TTPG": True}  # weighted?


def measure(study: Study, seed: int) -> Iterator[Row]:
    model, rng = frozen(study, study.train_data), np.random.default_rng(seed)
    prompts = model.prompts(seed)
    reference, tokens = model.reference(prompts, rng)
    groups = []
    for _ in range(TREE_GROUPS):
        roots = model.continuations(prompts, rng)
        forest = model.plant(roots, SearchSettings(max_searches=0), rng)
        halves = [root.token_ids[: len(root.token_ids) // 2] for root in roots]
        for _ in range(SUFFIXES[-1]):
            for tree, suffix in enumerate(model.continuations(prompts, rng, halves)):
                forest.add(suffix, Start(tree, (0, suffix.start)))
        groups.append(forest.trees)

    for suffixes in SUFFIXES:
        for estimator, weighted in ESTIMATORS.items():
            parts = [model.tree_gradient(trees, "mean", weighted, 1 + suffixes) for trees in groups]
            sums, masses = map(np.array, zip(*parts, strict=True))
            for pooled in POOLED_GROUPS:
                estimates = sums.reshape(-1, pooled, len(reference)).sum(1) / masses.reshape(-1, pooled, 1).sum(1)
                bias, variance, mse, cosine = gradient_errors(estimates, reference / tokens)
                labels = {"suffixes": suffixes, "estimator": estimator, "groups": pooled}
                yield labels | {"bias": bias, "variance": variance, "mse": mse, "cosine": cosine}
