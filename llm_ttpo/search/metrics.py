"""Estimators for sampled answers, and their confidence intervals."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Z_95 = 1.959964


class Estimate(NamedTuple):
    """A mean over problems, with its 95% interval."""

    mean: float
    low: float
    high: float


def pass_at_k(rewards: ArrayLike, k: int) -> float:
    """The unbiased estimate of the best reward among ``k`` samples, from ``n >= k`` independent ones.

    It is the mean, over all subsets of size k, of the subset's best reward. With c rewards of 1 and the rest 0,
    that is ``1 - C(n - c, k) / C(n, k)``.
    """
    best_first = np.sort(np.asarray(rewards, dtype=np.float64))[::-1]
    n = len(best_first)
    _check_k(k, n)
    # missed[i]: the chance that a subset holds none of the i + 1 best samples
    missed = np.cumprod(np.maximum(0.0, 1 - k / np.arange(n, 0, -1)))
    return float(best_first[0] + missed[:-1] @ np.diff(best_first))


def majority(groups: Sequence[Hashable | None]) -> int:
    """The index of the first response that gives the most common answer. The answer seen first wins a tie.

    :param groups: equal for equivalent answers; None for a response without an answer, which has no vote
    """
    votes = Counter(group for group in groups if group is not None)
    return groups.index(votes.most_common(1)[0][0]) if votes else 0


def cons_at_k(groups: Sequence[Hashable | None], rewards: Sequence[float], k: int) -> float:
    """The reward of a majority vote among ``k`` samples, averaged over the ``n // k`` disjoint sets of that size."""
    _check_k(k, len(groups))
    starts = range(0, len(groups) - k + 1, k)
    return sum(rewards[start + majority(groups[start : start + k])] for start in starts) / len(starts)


def _check_k(k: int, samples: int) -> None:
    if not 1 <= k <= samples:
        raise ValueError(f"k={k} cannot be estimated from {samples} samples. Use a k from 1 to {samples}.")


def mean_with_interval(benchmarks: Sequence[ArrayLike], bounds: tuple[float, float] = (0.0, 1.0)) -> Estimate:
    """The equal-weight mean of the benchmarks' means, with a 95% interval over the choice of problems.

    The interval is the normal one after adding ``z^2 / 2`` imaginary scores at each bound, shared among the
    benchmarks. For one benchmark of 0s and 1s that is the Agresti-Coull interval. Unlike a bootstrap, it does not
    shrink to a point on 0 right out of 30.

    :param benchmarks: one score per problem, for each benchmark. Pass all problems as one for the micro average.
    :param bounds: the lowest and highest possible score
    """
    imaginary = Z_95**2 / 2 / len(benchmarks)
    means, centres, variances = [], [], []
    for benchmark in benchmarks:
        scores = np.asarray(benchmark, dtype=np.float64)
        padded, weights = np.append(scores, bounds), np.append(np.ones(len(scores)), [imaginary, imaginary])
        means.append(scores.mean())
        centres.append(np.average(padded, weights=weights))
        variances.append(np.average((padded - centres[-1]) ** 2, weights=weights) / weights.sum())
    mean, centre = float(np.mean(means)), float(np.mean(centres))
    margin = Z_95 * float(np.sqrt(np.sum(variances))) / len(benchmarks)
    return Estimate(mean, min(mean, max(bounds[0], centre - margin)), max(mean, min(bounds[1], centre + margin)))
