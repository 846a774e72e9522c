"""Test-time search against independent sampling, at equal rollouts and at equal generated tokens."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from benchmarks.language.store import Row
from benchmarks.language.study import Study
from llm_ttpo.search import Results

METRICS = {"reward": "pass", "value": "cons"}


def measure(study: Study, seed: int) -> Iterator[Row]:
    problems, searcher = study.draw(study.test_data, seed), _searcher(study)
    searches = {}
    for gae_lambda in study.gae_lambdas:
        searcher.config = dataclasses.replace(searcher.config, seed=seed, gae_lambda=gae_lambda)
        for guidance in METRICS:
            searches[gae_lambda, guidance] = searcher.search(problems, study.max_rollouts, guidance)
    # Twice the budget: a search may spend more tokens than as many independent responses, and the baseline is steadier.
    independent = searcher.sample(problems, 2 * study.max_rollouts)
    tokens_per_round = independent.tokens() / independent.budget

    for (gae_lambda, guidance), search in searches.items():
        for budget in (2**power for power in range(1, study.max_rollouts.bit_length())):
            score, equal_rounds = np.nanmean(search.scores(METRICS[guidance], budget)), search.tokens(budget)
            equal_rounds /= tokens_per_round
            yield {
                **{"lambda": gae_lambda, "guidance": guidance, "budget": budget},
                "search": score,
                "independent": score_at(independent, METRICS[guidance], budget),
                "gain": score - score_at(independent, METRICS[guidance], budget),
                "token_ratio": equal_rounds / budget,
                "gain_at_equal_tokens": score - score_at(independent, METRICS[guidance], equal_rounds),
            }


def score_at(independent: Results, metric: str, samples: float) -> float:
    """At 2.3 samples, say, 30% of the problems get 3 and the rest get 2."""
    whole = [max(1, math.floor(samples)), math.ceil(samples)]
    return float(np.interp(samples, whole, [np.nanmean(independent.scores(metric, count)) for count in whole]))


@cache
def _searcher(study: Study) -> Any:
    """One for all seeds, since a vLLM engine keeps its memory until the process ends."""
    return study.searcher(study.checkpoint, seed=0)
