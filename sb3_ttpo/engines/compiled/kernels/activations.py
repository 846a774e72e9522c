"""Activation functions. The C library's can't use vector instructions, so tanh and the exponential are our own.

Each is within 4e-7 of the exact function, times its input where that is larger than 1.
"""

import math

import numpy as np

from sb3_ttpo.engines.compiled.kernels.jit import kernel
from sb3_ttpo.engines.compiled.layout import ELU, GELU, LEAKY_RELU, RELU, SILU, TANH

F = np.float32  # A plain Python number would make the arithmetic float64.
ZERO, HALF, ONE, TWO = F(0), F(0.5), F(1), F(2)
LEAK = F(0.01)
_LN2_HIGH = F(355 / 512)  # so short that its multiples are exact
_LN2_LOW = F(math.log(2) - 355 / 512)
_LIMIT = F(80)


@kernel
def _exp_in_parts(x: np.float32) -> tuple[np.float32, np.float32]:
    """``exp(x)`` as ``power * (1 + rest)``: a power of two, and a Taylor series for what is left."""
    x = -_LIMIT if x < -_LIMIT else _LIMIT if x > _LIMIT else x
    whole = np.floor(x * F(1 / math.log(2)) + HALF)
    r = x - whole * _LN2_HIGH - whole * _LN2_LOW
    series = F(1 / 24) + r * (F(1 / 120) + r * (F(1 / 720) + r * F(1 / 5040)))
    power = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return power, r + r * r * (HALF + r * (F(1 / 6) + r * series))


@kernel
def exp(x: np.float32) -> np.float32:
    power, rest = _exp_in_parts(x)
    return ZERO if x < -_LIMIT else power + power * rest


@kernel
def _expm1(x: np.float32) -> np.float32:
    power, rest = _exp_in_parts(x)
    return power * rest + (power - ONE)


@kernel
def _tanh(x: np.float32) -> np.float32:
    """A minimax fit up to 8. From there it is exactly 1, or Adam would blow the slope of a saturated unit up."""
    s = x * x
    above = ONE + s * (F(0.1344374) + s * (F(0.003570695) + s * (F(2.187965e-05) + s * F(1.5209105e-08))))
    below = ONE + s * (F(0.4677707) + s * (F(0.026161015) + s * (F(0.00034098094) + s * F(8.513848e-07))))
    return F(math.copysign(ONE, x)) if s > F(64) else x * above / below


@kernel
def _normal_cdf(x: np.float32) -> np.float32:
    """By formula 7.1.26 of Abramowitz and Stegun."""
    t = ONE / (ONE + F(0.3275911 / math.sqrt(2)) * abs(x))
    series = F(1.421413741) + t * (F(-1.453152027) + t * F(1.061405429))
    tail = HALF * t * (F(0.254829592) + t * (F(-0.284496736) + t * series)) * exp(-HALF * x * x)
    return tail if x < 0 else ONE - tail


@kernel
def activate(kind: int, before: np.ndarray, after: np.ndarray) -> None:
    if kind == TANH:
        for i in range(len(before)):
            after[i] = _tanh(before[i])
    elif kind == ELU:
        for i in range(len(before)):
            after[i] = before[i] if before[i] > 0 else _expm1(before[i])
    elif kind == SILU:
        for i in range(len(before)):
            after[i] = before[i] / (ONE + exp(-before[i]))
    elif kind == GELU:
        for i in range(len(before)):
            after[i] = before[i] * _normal_cdf(before[i])
    else:
        leak = ZERO if kind == RELU else LEAK if kind == LEAKY_RELU else ONE
        for i in range(len(before)):
            after[i] = before[i] if before[i] > 0 else leak * before[i]


@kernel
def pass_back(kind: int, before: np.ndarray, after: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the derivatives by an activation's outputs into those by its inputs."""
    if kind == TANH:
        for i in range(len(slopes)):
            slopes[i] *= ONE - after[i] * after[i]
    elif kind == ELU:
        for i in range(len(slopes)):
            slopes[i] *= ONE if before[i] > 0 else after[i] + ONE
    elif kind == SILU:
        for i in range(len(slopes)):
            gate = ONE / (ONE + exp(-before[i]))
            slopes[i] *= gate + after[i] * (ONE - gate)
    elif kind == GELU:
        for i in range(len(slopes)):
            x = before[i]
            slopes[i] *= _normal_cdf(x) + x * exp(-HALF * x * x) * F(1 / math.sqrt(2 * math.pi))
    elif kind in (RELU, LEAKY_RELU):
        leak = ZERO if kind == RELU else LEAK
        for i in range(len(slopes)):
            slopes[i] *= ONE if before[i] > 0 else leak
