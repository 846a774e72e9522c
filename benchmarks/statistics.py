"""Means, interquartile means and their 95% intervals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 10_000


class Estimate(NamedTuple):
    """The bounds are NaN when there are too few runs for an interval."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def within(self, least: float, most: float) -> "Estimate":
        """Student's interval can reach past what a rate can be."""
        return self._replace(low=max(self.low, least), high=min(self.high, most))

    def __format__(self, spec: str) -> str:
        bounds = "" if math.isnan(self.low) else f" [{self.low:{spec}}, {self.high:{spec}}]"
        return f"{self.value:{spec}}{bounds}"


def mean(samples: ArrayLike) -> Estimate:
    """With Student's interval, which unlike the bootstrap's is not too narrow on a handful of runs."""
    array = np.asarray(samples, dtype=float)
    if len(array) < 2:
        return Estimate(float(array.mean()))
    return _with_interval(float(array.mean()), stats.sem(array), len(array) - 1)


def _with_interval(value: float, error: float, freedom: float) -> Estimate:
    low, high = stats.t.interval(0.95, freedom, value, error) if error else (value, value)
    return Estimate(value, float(low), float(high))


def difference(ours: Sequence[np.ndarray], baseline: Sequence[np.ndarray], relative: bool = False) -> Estimate:
    """``mean(ours) - mean(baseline)`` for each task, averaged over the tasks, with Welch's interval.

    :param relative: give the ratio of the means less 1, as ``relative_gain`` does. Its variance is the delta method's.
    """
    values, variances, counts = [], [], []
    for first, second in zip(ours, baseline, strict=True):
        scale = abs(second.mean()) if relative else 1.0
        values.append((first.mean() - second.mean()) / scale)
        slopes = 1 / scale, first.mean() / scale**2 if relative else 1.0
        for runs, slope in zip((first, second), slopes, strict=True):
            counts.append(len(runs))
            variances.append((slope / len(ours) * stats.sem(runs)) ** 2 if len(runs) > 1 else math.nan)
    value, variance = float(np.mean(values)), sum(variances)
    if not variance > 0:
        return Estimate(value)
    freedom = variance**2 / sum(part**2 / (count - 1) for part, count in zip(variances, counts, strict=True))
    return _with_interval(value, math.sqrt(variance), freedom)


def bootstrap(strata: Sequence[np.ndarray], statistic: Callable[[Sequence[np.ndarray]], np.ndarray]) -> Estimate:
    """The stratified percentile bootstrap: each stratum, such as one task's runs, is resampled by itself.

    :param statistic: reduces the last axis of the strata
    """
    value = float(statistic(strata))
    if min(map(len, strata)) < 3:
        return Estimate(value)
    rng = np.random.default_rng(0)
    resampled = statistic([rng.choice(stratum, (RESAMPLES, len(stratum))) for stratum in strata])
    return Estimate(value, *map(float, np.percentile(resampled, [2.5, 97.5])))


def iqm(strata: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of the middle half of all runs of all tasks."""
    return stats.trim_mean(np.concatenate(strata, axis=-1), 0.25, axis=-1)


def mean_of_tasks(strata: Sequence[np.ndarray]) -> np.ndarray:
    """Every task counts the same, however many runs it has."""
    return np.mean([stratum.mean(axis=-1) for stratum in strata], axis=0)


def relative_gain(ours: Sequence[np.ndarray], baseline: Sequence[np.ndarray]) -> Estimate:
    """``mean(ours) / mean(baseline) - 1`` for each task, averaged over the tasks, as the paper reports it."""

    def statistic(strata: Sequence[np.ndarray]) -> np.ndarray:
        means = np.array([stratum.mean(axis=-1) for stratum in strata])
        return ((means[: len(ours)] - means[len(ours) :]) / np.abs(means[len(ours) :])).mean(axis=0)

    return bootstrap([*ours, *baseline], statistic)


def normalised_gain(ours: Sequence[np.ndarray], baseline: Sequence[np.ndarray], random: Sequence[float]) -> Estimate:
    """``(ours - baseline) / (the larger of the two - random)`` for each task's means, averaged over the tasks.

    Unlike a ratio of returns, it does not depend on where a task puts its zero. It lies between -1 and 1 unless an arm
    is worse than the random policy.
    """

    def statistic(strata: Sequence[np.ndarray]) -> np.ndarray:
        means = np.array([stratum.mean(axis=-1) - floor for stratum, floor in zip(strata, [*random] * 2, strict=True)])
        first, second = means[: len(ours)], means[len(ours) :]
        return ((first - second) / np.abs(np.maximum(first, second))).mean(axis=0)

    return bootstrap([*ours, *baseline], statistic)


def gradient_errors(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The paper's bias, variance, MSE and cosine, relative to the norm of ``truth``.

    :param estimates: ``[..., repeats, parameters]``
    :return: ``[..., 4]``
    """
    estimates, truth = estimates / np.linalg.norm(truth), truth / np.linalg.norm(truth)
    lengths = np.maximum(np.linalg.norm(estimates, axis=-1), np.finfo(float).tiny)
    return np.stack(
        [
            np.linalg.norm(estimates.mean(axis=-2) - truth, axis=-1),
            estimates.var(axis=-2, ddof=1).sum(axis=-1),
            np.square(estimates - truth).sum(axis=-1).mean(axis=-1),
            (estimates @ truth / lengths).mean(axis=-1),
        ],
        axis=-1,
    )
