"""Siblings that met the same luck, as each other's baseline. All arrays have one entry for each step."""

from typing import NamedTuple

import numpy as np

from ttpo_core.discounting import Floats


def sibling_baselines(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """For each of two siblings' advantages, the other's at the same step, or 0 once the other's episode is over.

    Both must have been allowed the same number of steps. Otherwise one's baseline would depend on its own actions.
    """
    shared = min(len(first), len(second))
    of_first, of_second = np.zeros(len(first)), np.zeros(len(second))
    of_first[:shared], of_second[:shared] = second[:shared], first[:shared]
    return of_first, of_second


class BaselineFit(NamedTuple):
    coefficient: float
    """The c in [0, 1] that makes ``var(advantages - c * baselines)`` least."""
    kept_share: float
    """That variance over ``var(advantages)``."""


def fit_baselines(advantages: Floats, baselines: Floats) -> BaselineFit:
    """Least squares, with the coefficient kept in [0, 1]."""
    advantages, baselines = advantages - advantages.mean(), baselines - baselines.mean()
    if not (advantages.any() and baselines.any()):
        return BaselineFit(0.0, 1.0)
    coefficient = float(np.clip(advantages @ baselines / (baselines @ baselines), 0, 1))
    residuals = advantages - coefficient * baselines
    return BaselineFit(coefficient, float(residuals @ residuals / (advantages @ advantages)))
