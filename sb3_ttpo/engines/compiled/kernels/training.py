"""The update, with the derivatives of the core's losses written out. Tests compare them with autograd."""

import math
from typing import Any

import numpy as np

from sb3_ttpo.engines.compiled.kernels.activations import ONE, TWO, ZERO, F
from sb3_ttpo.engines.compiled.kernels.distributions import apply_masks, evaluate, write_spread_gradient
from sb3_ttpo.engines.compiled.kernels.jit import entry, kernel
from sb3_ttpo.engines.compiled.kernels.lstm import backward_in_time, forward_in_time
from sb3_ttpo.engines.compiled.kernels.network import backward, forward, matrix, outputs_of
from sb3_ttpo.engines.compiled.kernels.optimizers import norm_of, take_step
from sb3_ttpo.engines.compiled.layout import (
    ACTION_LAYER,
    AFTER,
    BEFORE,
    CATEGORICAL,
    IS_SQUASHED,
    KIND,
    SLOPE,
    TARGET,
)


@kernel
def _copy_rows(source: np.ndarray, start: int, count: int, target: np.ndarray, at: int) -> None:
    for row in range(count):
        for i in range(source.shape[1]):
            target[at + row, i] = source[start + row, i]


@kernel
def _value_error(value: F, old_value: F, target: F, loss: Any) -> tuple[F, F]:
    """The error that the loss squares, and the same or 0 where clipping has cut the gradient."""
    error, change, limit = value - target, value - old_value, F(loss.clip_range_vf)
    excess = change - min(max(change, -limit), limit)
    is_cut = abs(error - excess) > abs(error) if loss.pessimistic_vf_clip else excess != 0
    return (error - excess, ZERO) if is_cut else (error, error)


@kernel
def _differentiate_loss(
    columns: np.ndarray,
    batch_size: int,
    loss: Any,
    out: np.ndarray,
    values: np.ndarray,
    by_value: np.ndarray,
    figures: np.ndarray,
) -> None:
    """Add to the figures of an `Epoch`, and replace the log-probabilities and entropies by the derivatives by them."""
    clip_range, each = F(loss.clip_range), ONE / F(batch_size)
    for row in range(len(columns)):
        old_value, old_log_prob, advantage = columns[row, 0], columns[row, 1], columns[row, 2]
        share = columns[row, 4] * each  # Every loss is sum(share * term).
        log_ratio = out[0, row] - old_log_prob
        ratio = math.exp(log_ratio)
        clipped = min(max(ratio, ONE - clip_range), ONE + clip_range)
        is_flat = clipped * advantage < ratio * advantage
        error, moving_error = _value_error(values[row], old_value, columns[row, 3], loss)
        figures[0] -= share * advantage * (clipped if is_flat else ratio)
        figures[1] += share * error * error
        figures[2] -= share * out[1, row]
        figures[3] += each * (ratio - ONE - log_ratio)
        figures[4] += each * F(abs(ratio - ONE) > clip_range)
        out[0, row], out[1, row] = ZERO if is_flat else -share * advantage * ratio, -share * F(loss.ent_coef)
        by_value[row] = TWO * F(loss.vf_coef) * share * moving_error


@kernel
def _pass_to_outputs(
    head: np.ndarray, layer: np.ndarray, work: np.ndarray, rows: int, masks: np.ndarray, by: np.ndarray
) -> None:
    """From the loss's derivatives by the log-probabilities and entropies to those by the action layer's outputs."""
    slopes, entropy_slopes = outputs_of(layer, work[SLOPE], rows), outputs_of(layer, work[BEFORE], rows)
    for row in range(rows):
        by_entropy = ZERO if head[KIND] < CATEGORICAL else by[1, row]
        for unit in range(slopes.shape[1]):
            is_allowed = row >= len(masks) or masks[row, unit]
            slope = by[0, row] * slopes[row, unit] + by_entropy * entropy_slopes[row, unit]
            slopes[row, unit] = slope if is_allowed else ZERO


@entry
def train(
    model: Any,
    optimizer: Any,
    loss: Any,
    data: Any,
    examples: Any,
    sequences: Any,
    columns: np.ndarray,
    figures: np.ndarray,
) -> Any:
    """Take a step on each minibatch of some shuffled rows. The first six arguments are the engine's named tuples.

    :param examples: for each minibatch in turn, the rows that it imitates
    :param sequences: None without an LSTM, whose code is then not compiled
    :param columns: for each row: the old value, old log-probability, advantage, return and weight
    :param figures: zeros, with a row for each minibatch
    :return: the number of steps taken, and the last gradient's norm. It stops early at too high a KL or such a norm.
    """
    parameters, gradient, layers, head, work = model
    layer, extra, norm = layers[head[ACTION_LAYER]], len(examples.actions) // len(figures), ZERO
    all_actions = np.empty((loss.block_size, data.actions.shape[1]), np.float32)
    out, total, part = np.empty((2, loss.block_size), np.float32), np.zeros_like(gradient), np.zeros_like(gradient)
    for batch in range(len(figures)):
        size = min(loss.batch_size, len(columns) - batch * loss.batch_size)
        for first in range(0, size + extra, loss.block_size):  # A minibatch's own rows come first, then its examples.
            rows, written = min(loss.block_size, size + extra - first), part if first else total
            start, count = batch * loss.batch_size + first, min(rows, max(size - first, 0))
            example = batch * extra + max(first - size, 0)
            features, actions = matrix(work[AFTER], np.int64(0), rows, data.features.shape[1]), all_actions[:rows]
            _copy_rows(data.features, start, count, features, np.int64(0))
            _copy_rows(data.actions, start, count, actions, np.int64(0))
            _copy_rows(examples.features, example, rows - count, features, count)
            _copy_rows(examples.actions, example, rows - count, actions, count)

            if sequences is not None:
                forward_in_time(parameters, sequences.cells, work, sequences.previous[batch][:rows], sequences.memories)
            forward(parameters, layers, work, rows)
            outputs, masks = outputs_of(layer, work[AFTER], rows), data.masks[start : start + count]
            apply_masks(masks, outputs)
            apply_masks(examples.masks[example : example + rows - count], outputs[count:])
            evaluate(head, parameters, layer, work, actions, out)
            at, own = layers[len(layers) - 1, TARGET] * rows, columns[start : start + count]
            _differentiate_loss(own, size, loss, out, work[AFTER][at:], work[SLOPE][at:], figures[batch])

            for row in range(count, rows):
                out[0, row], out[1, row], work[SLOPE, at + row] = -loss.imitation / extra, 0, 0
                if sequences is not None:
                    out[0, row] *= sequences.is_imitated[example + row - count]
            for row in range(count if head[IS_SQUASHED] else 0):  # There the entropy is minus the log-probability.
                out[0, row], out[1, row] = out[0, row] - out[1, row], 0
            if head[KIND] < CATEGORICAL:
                write_spread_gradient(head, parameters, written, layer, work, rows, out, count)
            _pass_to_outputs(head, layer, work, rows, masks, out)
            backward(parameters, written, layers, work, rows)
            if sequences is not None:
                backward_in_time(parameters, written, sequences.cells, work, sequences.previous[batch][:rows])
            for i in range(len(total) if first else 0):
                total[i] += part[i]

        if figures[batch, 3] > loss.max_kl:
            return batch, norm
        norm = norm_of(total)
        if not math.isfinite(norm):
            return batch, norm
        shrink = min(ONE, F(loss.max_grad_norm) / (norm + F(1e-6)))
        for i in range(len(total)):
            gradient[i] = total[i] * shrink
        take_step(optimizer, optimizer.steps + batch + 1, parameters, gradient)
    return len(figures), norm
