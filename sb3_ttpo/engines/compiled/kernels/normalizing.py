"""``VecNormalize``'s work on one env's observation, with the same results to the bit."""

import math

import numpy as np

from sb3_ttpo.engines.compiled import layout as at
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


@entry
def normalize_step(
    observations: np.ndarray,
    rewards: np.ndarray,
    row: int,
    mean: np.ndarray,
    variance: np.ndarray,
    returns: np.ndarray,
    numbers: np.ndarray,
    seen: np.ndarray,
) -> None:
    """All that ``VecNormalize`` does in one step of a single env, for a row of arrays that hold a rollout.

    :param rewards: ``[2, rows]``, the env's and then the scaled ones
    :param numbers: its settings and its other statistics, which `layout` names
    """
    is_training, epsilon = numbers[at.IS_TRAINING] > 0, numbers[at.EPSILON]
    if len(mean):
        count, limit = numbers[at.OBSERVATION_COUNT], numbers[at.OBSERVATION_LIMIT]
        normalize_one(observations[row], mean, variance, count, is_training, epsilon, limit, seen[row])
        numbers[at.OBSERVATION_COUNT] += is_training
    reward = np.float64(rewards[0, row])
    if is_training:
        returns[0] = returns[0] * numbers[at.GAMMA] + reward
        count, offset = numbers[at.RETURN_COUNT], returns[0] - numbers[at.RETURN_MEAN]
        numbers[at.RETURN_COUNT] = total = count + 1
        numbers[at.RETURN_MEAN] += offset / total
        numbers[at.RETURN_VARIANCE] = (numbers[at.RETURN_VARIANCE] * count + offset * offset * count / total) / total
    if numbers[at.SCALES_REWARD] > 0:
        reward, limit = reward / math.sqrt(numbers[at.RETURN_VARIANCE] + epsilon), numbers[at.REWARD_LIMIT]
        reward = -limit if reward < -limit else limit if reward > limit else reward
    rewards[1, row] = reward
