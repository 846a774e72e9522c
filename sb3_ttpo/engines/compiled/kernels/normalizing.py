"""``VecNormalize``'s work on one env's observation, with the same results to the bit."""

import math

import numpy as np

from sb3_ttpo.engines.compiled.kernels.jit import entry


@entry
def normalize_one(
    observation: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    seen: float,
    is_training: bool,
    epsilon: float,
    limit: float,
    out: np.ndarray,
) -> None:
    """If training, first count the observation into the statistics of ``seen`` earlier ones, in place."""
    total = seen + 1
    for i in range(len(mean)):
        if is_training:
            offset = observation[0, i] - mean[i]
            mean[i] += offset / total
            variance[i] = (variance[i] * seen + offset * offset * seen / total) / total
        scaled = (observation[0, i] - mean[i]) / math.sqrt(variance[i] + epsilon)
        out[0, i] = -limit if scaled < -limit else limit if scaled > limit else scaled
