"""Gradient clipping and the optimiser's step, as torch does them."""

import math
from typing import Any

import numpy as np

from sb3_ttpo.engines.compiled.kernels.activations import ONE, ZERO, F
from sb3_ttpo.engines.compiled.kernels.jit import kernel, summing_kernel
from sb3_ttpo.engines.compiled.layout import ADAM_W, RMS_PROP, RMS_PROP_TF

# A moment that only decays (a dead ReLU, a constant input) would turn denormal, which slows many CPUs badly.
_NEGLIGIBLE = F(1e-30)


@summing_kernel
def norm_of(gradient: np.ndarray) -> np.float32:
    total = ZERO
    for i in range(len(gradient)):
        total += gradient[i] * gradient[i]
    return F(math.sqrt(total))


@kernel
def take_step(optimizer: Any, number: int, parameters: np.ndarray, gradient: np.ndarray) -> None:
    """:param optimizer: a `moments.Optimizer`
    :param number: of this step, from 1
    """
    kind, rate, first, second = optimizer.kind, optimizer.learning_rate, optimizer.first, optimizer.second
    keep = F(1 - rate * optimizer.weight_decay) if kind == ADAM_W else ONE
    decay = ZERO if kind == ADAM_W else F(optimizer.weight_decay)
    eps_inside, eps = (optimizer.eps, 0.0) if kind == RMS_PROP_TF else (0.0, optimizer.eps)
    if kind not in (RMS_PROP, RMS_PROP_TF):  # RMSprop is Adam with no first moment and no bias corrections.
        correction = math.sqrt(1 - optimizer.beta2 ** float(number))
        rate, eps = rate * correction / (1 - optimizer.beta1 ** float(number)), eps * correction
    beta1, beta2, share1, share2 = (
        F(optimizer.beta1),
        F(optimizer.beta2),
        F(1 - optimizer.beta1),
        F(1 - optimizer.beta2),
    )
    stride, inner, outer = F(rate), F(eps_inside), F(eps)
    for i in range(len(gradient)):
        slope = gradient[i] + decay * parameters[i]
        mean, square = beta1 * first[i] + share1 * slope, beta2 * second[i] + share2 * slope * slope
        first[i] = mean if abs(mean) > _NEGLIGIBLE else ZERO
        second[i] = square if square > _NEGLIGIBLE else ZERO
        parameters[i] = keep * parameters[i] - stride * mean / (math.sqrt(square + inner) + outer)
