"""SB3's action distributions in NumPy, with their derivatives.

Noise comes from torch's generator, by the calls that torch's own sampling makes. So a seed gives the same actions on
the fast path, on the torch path and in SB3's PPO, until rounding sets them apart.
"""

import math
import sys
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import torch as th
from stable_baselines3.common import distributions as sb3

from sb3_ttpo.engines.numpy_path.network import FlatParameters

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_FEW_CHOICES = 32  # up to here, plain Python draws one action faster than NumPy does
_SINGLE_ACTIONS = list(np.arange(_FEW_CHOICES, dtype=np.int64).reshape(-1, 1, 1))


class Distribution(Protocol):
    """``outputs`` are the action head's, ``[batch, outputs]``. Actions are ``[batch, action_dim]``."""

    def sample(self, outputs: np.ndarray) -> tuple[np.ndarray, Any]:
        """Actions and their ``[batch]`` log-probabilities (for a batch of one, perhaps a plain number)."""

    def evaluate(self, outputs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, Any]:
        """The ``[batch]`` log-probabilities, and the entropies (one number if they are all alike)."""

    def backward(self, d_log_probs: np.ndarray, d_entropies: np.ndarray | None) -> np.ndarray:
        """The loss's derivative by the outputs of the last ``evaluate``, given those by its results."""


class _Noise:
    """One tensor, refilled by torch and read by NumPy."""

    def __init__(self) -> None:
        self.array: np.ndarray = np.empty(0, dtype=np.float32)

    def tensor(self, shape: tuple[int, ...]) -> th.Tensor:
        if self.array.shape != shape:
            self.array = np.empty(shape, dtype=np.float32)
            self._tensor = th.from_numpy(self.array)
        return self._tensor


class Gaussian:
    def __init__(self, flat: FlatParameters, log_std: th.Tensor):
        (self._log_std,), (self._log_std_gradient,) = flat.adopt([log_std])
        self._minus_halves = np.full(len(self._log_std), -0.5, dtype=np.float32)
        self._noise = _Noise()

    def _log_normaliser(self) -> float:
        return sum(self._log_std.tolist()) + len(self._log_std) * _HALF_LOG_TWO_PI

    def sample(self, outputs: np.ndarray) -> tuple[np.ndarray, Any]:
        self._noise.tensor(outputs.shape).normal_()
        noise = self._noise.array
        outputs += noise * np.exp(self._log_std)
        return outputs, np.square(noise).dot(self._minus_halves) - self._log_normaliser()

    def evaluate(self, outputs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, Any]:
        self._inverse_std = np.exp(-self._log_std)
        self._deviations = (actions - outputs) * self._inverse_std
        self._squares = np.square(self._deviations)
        log_normaliser = self._log_normaliser()
        return self._squares.dot(self._minus_halves) - log_normaliser, log_normaliser + 0.5 * len(self._log_std)

    def backward(self, d_log_probs: np.ndarray, d_entropies: np.ndarray | None) -> np.ndarray:
        d_log_probs.dot(self._squares - 1, out=self._log_std_gradient)
        if d_entropies is not None:
            self._log_std_gradient += d_entropies.sum()
        return self._deviations * self._inverse_std * d_log_probs[:, None]


class Categorical:
    """Works on ``[choices, batch]`` arrays, because NumPy reduces a short last axis slowly."""

    def __init__(self) -> None:
        self._noise = _Noise()
        self._columns = np.arange(0)

    def _normalise(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self._columns) != len(outputs):
            self._columns = np.arange(len(outputs))
        logits = outputs.T.copy()
        logits -= np.maximum.reduce(logits)
        probs = np.exp(logits)
        total = np.add.reduce(probs)
        logits -= np.log(total)
        probs /= total
        return logits, probs

    def sample(self, outputs: np.ndarray) -> tuple[np.ndarray, Any]:
        # Each choice waits an exponential time with its probability as the rate, and the first to arrive wins.
        self._noise.tensor(outputs.shape).exponential_()
        if len(outputs) == 1 and outputs.size <= _FEW_CHOICES:
            return self._sample_one(outputs.tolist()[0], self._noise.array.tolist()[0])
        logits, probs = self._normalise(outputs)
        actions = (probs / self._noise.array.T).argmax(axis=0)
        return actions[:, None], logits[actions, self._columns]

    @staticmethod
    def _sample_one(logits: list[float], waits: list[float]) -> tuple[np.ndarray, float]:
        top = max(logits)
        rates = [math.exp(logit - top) for logit in logits]
        action = 0
        for choice in range(1, len(rates)):
            if rates[choice] * waits[action] > rates[action] * waits[choice]:
                action = choice
        return _SINGLE_ACTIONS[action].copy(), logits[action] - top - math.log(sum(rates))

    def evaluate(self, outputs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, Any]:
        self._logits, self._probs = self._normalise(outputs)
        self._taken = (actions[:, 0], self._columns)
        self._entropies = -np.add.reduce(self._logits * self._probs)
        return self._logits[self._taken], self._entropies

    def backward(self, d_log_probs: np.ndarray, d_entropies: np.ndarray | None) -> np.ndarray:
        slope = d_log_probs if d_entropies is None else d_log_probs + d_entropies * (self._logits + self._entropies)
        d_logits = self._probs * -slope
        d_logits[self._taken] += d_log_probs
        return d_logits.T


class MultiCategorical:
    def __init__(self, sizes: Sequence[int]):
        self._parts = [(Categorical(), slice(*ends)) for ends in pairwise([0, *accumulate(map(int, sizes))])]

    def sample(self, outputs: np.ndarray) -> tuple[np.ndarray, Any]:
        actions, log_probs = zip(*(part.sample(outputs[:, columns]) for part, columns in self._parts), strict=True)
        return np.concatenate(actions, axis=1), sum(log_probs[1:], log_probs[0])

    def evaluate(self, outputs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, Any]:
        results = [
            part.evaluate(outputs[:, columns], actions[:, index, None])
            for index, (part, columns) in enumerate(self._parts)
        ]
        log_probs, entropies = np.add.reduce(results)
        return log_probs, entropies

    def backward(self, d_log_probs: np.ndarray, d_entropies: np.ndarray | None) -> np.ndarray:
        return np.concatenate([part.backward(d_log_probs, d_entropies) for part, _ in self._parts], axis=1)


class Bernoulli:
    def __init__(self) -> None:
        self._noise = _Noise()

    def sample(self, outputs: np.ndarray) -> tuple[np.ndarray, Any]:
        softplus = np.logaddexp(0, outputs)
        self._noise.tensor(outputs.shape).uniform_()
        actions = (self._noise.array < np.exp(outputs - softplus)).astype(np.float32)
        return actions, (actions * outputs - softplus).sum(axis=1)

    def evaluate(self, outputs: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, Any]:
        softplus = np.logaddexp(0, outputs)
        self._logits, self._actions, self._probs = outputs, actions, np.exp(outputs - softplus)
        return (actions * outputs - softplus).sum(axis=1), (softplus - self._probs * outputs).sum(axis=1)

    def backward(self, d_log_probs: np.ndarray, d_entropies: np.ndarray | None) -> np.ndarray:
        d_logits = (self._actions - self._probs) * d_log_probs[:, None]
        if d_entropies is not None:
            d_logits -= self._logits * self._probs * (1 - self._probs) * d_entropies[:, None]
        return d_logits


def masked(outputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    """The action head's outputs, with those of forbidden actions as low as sb3-contrib makes them."""
    return outputs if masks is None else np.where(masks, outputs, np.float32(-1e8))


def distributions() -> dict[type, Any]:
    """How to build ours for each of theirs. sb3-contrib is optional, and its classes count once it is imported."""
    known: dict[type, Any] = {
        sb3.DiagGaussianDistribution: lambda policy, flat: Gaussian(flat, policy.log_std),
        sb3.CategoricalDistribution: lambda policy, flat: Categorical(),
        sb3.MultiCategoricalDistribution: lambda policy, flat: MultiCategorical(policy.action_dist.action_dims),
        sb3.BernoulliDistribution: lambda policy, flat: Bernoulli(),
    }
    if (contrib := sys.modules.get("sb3_contrib.common.maskable.distributions")) is not None:
        known[contrib.MaskableCategoricalDistribution] = known[sb3.CategoricalDistribution]
        for cls in (contrib.MaskableMultiCategoricalDistribution, contrib.MaskableBernoulliDistribution):
            known[cls] = known[sb3.MultiCategoricalDistribution]
    return known
