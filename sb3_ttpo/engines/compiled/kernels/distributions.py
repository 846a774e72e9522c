"""SB3's action distributions: drawing, log-probability and entropy, and their derivatives.

All work on the action layer's part of the planes. `evaluate` reads its outputs from AFTER. In SLOPE it leaves the
log-probability's derivative by them. In BEFORE it leaves the entropy's or, for continuous actions, the variance.
"""

import math

import numpy as np

from sb3_ttpo.engines.compiled.kernels.activations import HALF, ONE, TWO, ZERO, F, exp
from sb3_ttpo.engines.compiled.kernels.jit import kernel, summing_kernel
from sb3_ttpo.engines.compiled.kernels.network import inputs_of, outputs_of
from sb3_ttpo.engines.compiled.layout import (
    AFTER,
    BEFORE,
    BERNOULLI,
    CATEGORICAL,
    FIRST_SIZE,
    GAUSSIAN,
    HAS_FULL_STD,
    IS_SQUASHED,
    KIND,
    LOG_STD,
    SLOPE,
    USES_EXPLN,
)

_FORBIDDEN = F(-1e8)  # sb3-contrib's logit for a masked action
_EPSILON = F(1e-6)  # gSDE's
_ALMOST_ONE = F(1 - np.finfo(np.float32).eps)
_LOG_TWO_PI = F(math.log(2 * math.pi))


@kernel
def _sde_std(head: np.ndarray, log_std: np.float32) -> tuple[np.float32, np.float32]:
    """gSDE's standard deviation of one weight of the noise, and its derivative."""
    if head[USES_EXPLN] and log_std > 0:
        return math.log1p(log_std + _EPSILON) + ONE, ONE / (ONE + log_std + _EPSILON)
    std = exp(log_std)
    return std, std


@kernel
def _place_of_log_std(head: np.ndarray, unit: int, part: int, parts: int) -> int:
    return head[LOG_STD] + (unit * parts + part if head[HAS_FULL_STD] else unit)


@summing_kernel
def _write_variances(head: np.ndarray, parameters: np.ndarray, latents: np.ndarray, variances: np.ndarray) -> None:
    rows, parts = variances.shape
    if head[KIND] == GAUSSIAN:
        for part in range(parts):
            variance = math.exp(TWO * parameters[head[LOG_STD] + part])
            for row in range(rows):
                variances[row, part] = variance
        return
    squares = np.empty(latents.shape[1], np.float32)
    for part in range(parts):
        for unit in range(len(squares)):
            std = _sde_std(head, parameters[_place_of_log_std(head, unit, part, parts)])[0]
            squares[unit] = std * std
        for row in range(rows):
            total = ZERO
            for unit in range(len(squares)):
                total += latents[row, unit] * latents[row, unit] * squares[unit]
            variances[row, part] = total + _EPSILON


@kernel
def apply_masks(masks: np.ndarray, logits: np.ndarray) -> None:
    for row in range(len(masks)):
        for choice in range(masks.shape[1]):
            if not masks[row, choice]:
                logits[row, choice] = _FORBIDDEN


@kernel
def _largest(numbers: np.ndarray) -> np.float32:
    largest = numbers[0]
    for i in range(1, len(numbers)):
        largest = max(largest, numbers[i])
    return largest


@summing_kernel
def draw(
    head: np.ndarray,
    parameters: np.ndarray,
    layer: np.ndarray,
    work: np.ndarray,
    noise: np.ndarray,
    actions: np.ndarray,
) -> None:
    """:param noise: torch's random numbers, in the order in which SB3 would draw them; for gSDE, its matrices"""
    rows, parts = actions.shape
    outputs, latents, first = outputs_of(layer, work[AFTER], rows), inputs_of(layer, work[AFTER], rows), 0
    for part in range(parts):
        size = head[FIRST_SIZE + part] if head[KIND] == CATEGORICAL else 1
        for row in range(rows):
            if head[KIND] == CATEGORICAL:
                # Each choice waits an exponential time with its probability as the rate, and the first to arrive wins.
                logits, waits = outputs[row][first : first + size], noise[first * rows + row * size :]
                top, best, action = _largest(logits), -ONE, ZERO
                for choice in range(size):
                    speed = exp(logits[choice] - top) / waits[choice]
                    if speed > best:
                        best, action = speed, F(choice)
            elif head[KIND] == BERNOULLI:
                action = F(noise[row * parts + part] < ONE / (ONE + exp(-outputs[row, part])))
            elif head[KIND] == GAUSSIAN:
                action = outputs[row, part] + noise[row * parts + part] * math.exp(parameters[head[LOG_STD] + part])
            else:
                width, total = latents.shape[1], ZERO
                weights = noise[row * width * parts % len(noise) :]  # All rows may share one matrix.
                for unit in range(width):
                    total += latents[row, unit] * weights[unit * parts + part]
                action = F(math.tanh(outputs[row, part] + total)) if head[IS_SQUASHED] else outputs[row, part] + total
            actions[row, part] = action
        first += size


@kernel
def _categorical(
    logits: np.ndarray,
    first: int,
    last: int,
    actions: np.ndarray,
    slopes: np.ndarray,
    extras: np.ndarray,
    out: np.ndarray,
) -> None:
    """`evaluate` for the choices from ``first`` to ``last``. Each stage takes all rows, which the CPU can overlap."""
    for row in range(len(logits)):
        top = _largest(logits[row][first:last])
        for choice in range(first, last):
            extras[row, choice] = logits[row, choice] - top
    for choice in range(first, last):
        for row in range(len(logits)):
            slopes[row, choice] = exp(extras[row, choice])
    for row in range(len(logits)):
        total, entropy = ZERO, ZERO
        for choice in range(first, last):
            total += slopes[row, choice]
        log_total = math.log(total)
        for choice in range(first, last):
            slopes[row, choice] /= -total
            entropy += slopes[row, choice] * (extras[row, choice] - log_total)
        action = min(first + max(int(actions[row]), 0), last - 1)  # A callback may have put anything in the buffer.
        out[0, row] += extras[row, action] - log_total
        out[1, row] += entropy
        for choice in range(first, last):
            extras[row, choice] = slopes[row, choice] * (extras[row, choice] - log_total + entropy)
        slopes[row, action] += ONE


@kernel
def evaluate(
    head: np.ndarray, parameters: np.ndarray, layer: np.ndarray, work: np.ndarray, actions: np.ndarray, out: np.ndarray
) -> None:
    """:param out: gets the log-probabilities in its row 0, and the entropies in its row 1"""
    rows, parts = actions.shape
    outputs, slopes = outputs_of(layer, work[AFTER], rows), outputs_of(layer, work[SLOPE], rows)
    extras = outputs_of(layer, work[BEFORE], rows)
    if head[KIND] < CATEGORICAL:
        _write_variances(head, parameters, inputs_of(layer, work[AFTER], rows), extras)
    log_variance = ZERO
    for row in range(rows):
        out[0, row] = out[1, row] = 0
    last = np.int64(0)
    for part in range(parts):
        if head[KIND] == CATEGORICAL:
            first, last = last, last + head[FIRST_SIZE + part]
            _categorical(outputs, first, last, actions[:, part], slopes, extras, out)
            continue
        for row in range(rows):
            action, output = actions[row, part], outputs[row, part]
            if head[KIND] == BERNOULLI:
                softplus = max(output, ZERO) + math.log1p(exp(-abs(output)))
                chance = exp(output - softplus)
                log_prob, entropy = action * output - softplus, softplus - chance * output
                slopes[row, part], extras[row, part] = action - chance, -output * chance * (ONE - chance)
            else:
                if row == 0 or head[KIND] != GAUSSIAN:
                    log_variance = F(math.log(extras[row, part]))
                correction = ZERO
                if head[IS_SQUASHED]:
                    action = min(max(action, -_ALMOST_ONE), _ALMOST_ONE)
                    correction = F(math.log(ONE - action * action + _EPSILON))
                    action = HALF * (math.log1p(action) - math.log1p(-action))
                slopes[row, part] = (action - output) / extras[row, part]
                log_prob = -HALF * (slopes[row, part] * (action - output) + log_variance + _LOG_TWO_PI) - correction
                # A squashed distribution has no formula for its entropy, so SB3 estimates it by the sample.
                entropy = -log_prob if head[IS_SQUASHED] else HALF * (ONE + log_variance + _LOG_TWO_PI)
            out[0, row] += log_prob
            out[1, row] += entropy


@kernel
def write_spread_gradient(
    head: np.ndarray,
    parameters: np.ndarray,
    gradient: np.ndarray,
    layer: np.ndarray,
    work: np.ndarray,
    rows: int,
    by: np.ndarray,
    counted_rows: int,
) -> None:
    """The gradient of ``log_std``, after `evaluate`.

    :param by: the loss's derivatives by what that wrote to ``out``
    :param counted_rows: only so many of the first rows count
    """
    slopes, variances = outputs_of(layer, work[SLOPE], rows), outputs_of(layer, work[BEFORE], rows)
    latents, parts = inputs_of(layer, work[AFTER], rows), slopes.shape[1]
    for place in range(head[LOG_STD], len(gradient)):
        gradient[place] = 0
    by_square = np.empty(latents.shape[1], np.float32)
    for part in range(parts):
        for unit in range(len(by_square)):
            by_square[unit] = 0
        for row in range(counted_rows):
            slope, variance = slopes[row, part], variances[row, part]
            by_log_std = by[0, row] * (slope * slope * variance - ONE) + by[1, row]
            if head[KIND] == GAUSSIAN:
                gradient[head[LOG_STD] + part] += by_log_std
                continue
            by_variance = HALF * by_log_std / variance
            for unit in range(len(by_square)):
                by_square[unit] += by_variance * latents[row, unit] * latents[row, unit]
        for unit in range(0 if head[KIND] == GAUSSIAN else len(by_square)):
            place = _place_of_log_std(head, unit, part, parts)
            std, derivative = _sde_std(head, parameters[place])
            gradient[place] += by_square[unit] * TWO * std * derivative
