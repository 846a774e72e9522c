"""Torch's LSTM, forwards and backwards through time, on sequences of any lengths without padding.

``previous`` has, for each row, the row of the step before, or ``-1 - k`` if it starts from ``memories[k]``. Consecutive
rows of which none follows another are computed together, so rows should be sorted by their step in the sequence.

At HIDDEN and CELL, the plane BEFORE holds the state that a step starts from, and AFTER the one that it ends in.
"""

import numpy as np

from sb3_ttpo.engines.compiled.kernels.activations import ONE, TWO, ZERO, activate, exp
from sb3_ttpo.engines.compiled.kernels.jit import entry, kernel, summing_kernel
from sb3_ttpo.engines.compiled.kernels.network import inputs_of, matrix, outputs_of
from sb3_ttpo.engines.compiled.layout import (
    AFTER,
    BEFORE,
    BIAS,
    CELL,
    HIDDEN,
    INPUTS,
    KEPT_CELL,
    KEPT_HIDDEN,
    OUTPUTS,
    OWN_BIAS,
    OWN_WEIGHT,
    SLOPE,
    SOURCE,
    TANH,
    WEIGHT,
)

_FEW_ROWS = 4  # BLAS copies the weights at each call, which takes longer than multiplying so few rows.
_INPUT, _FORGET, _CANDIDATE, _OUTPUT = range(4)


@kernel
def _states(cell: np.ndarray, place: int, plane: np.ndarray, rows: int) -> np.ndarray:
    return matrix(plane, place * rows, rows, cell[OUTPUTS] // 4)


@kernel
def _stages(previous: np.ndarray) -> np.ndarray:
    """The bounds of the groups of rows that are computed together."""
    bounds, count = np.zeros(len(previous) + 1, np.int64), 0
    for row in range(len(previous)):
        if previous[row] >= bounds[count]:
            count += 1
            bounds[count] = row
    bounds[count + 1] = len(previous)
    return bounds[: count + 2]


@summing_kernel
def _to_gates(inputs: np.ndarray, weight: np.ndarray, gates: np.ndarray) -> None:
    """``gates = inputs @ weight.T``"""
    if len(inputs) > _FEW_ROWS:
        np.dot(inputs, weight.T, gates)
        return
    for quad in range(len(weight) // 4):
        unit = 4 * quad
        for row in range(len(inputs)):
            a = b = c = d = ZERO
            for i in range(weight.shape[1]):
                a += inputs[row, i] * weight[unit, i]
                b += inputs[row, i] * weight[unit + 1, i]
                c += inputs[row, i] * weight[unit + 2, i]
                d += inputs[row, i] * weight[unit + 3, i]
            gates[row, unit], gates[row, unit + 1], gates[row, unit + 2], gates[row, unit + 3] = a, b, c, d


@summing_kernel
def _from_gates(gates: np.ndarray, weight: np.ndarray, inputs: np.ndarray) -> None:
    """``inputs = gates @ weight``"""
    if len(inputs) > _FEW_ROWS:
        np.dot(gates, weight, inputs)
        return
    inputs.fill(0)
    for quad in range(len(weight) // 4):
        unit = 4 * quad
        for row in range(len(inputs)):
            a, b, c, d = gates[row, unit], gates[row, unit + 1], gates[row, unit + 2], gates[row, unit + 3]
            for i in range(weight.shape[1]):
                inputs[row, i] += (
                    a * weight[unit, i] + b * weight[unit + 1, i] + c * weight[unit + 2, i] + d * weight[unit + 3, i]
                )


@kernel
def _fetch(previous: np.ndarray, ended: np.ndarray, memories: np.ndarray, at: int, states: np.ndarray) -> None:
    for row in range(len(previous)):
        source = ended[previous[row]] if previous[row] >= 0 else memories[-1 - previous[row]][at:]
        for i in range(states.shape[1]):
            states[row, i] = source[i]


@kernel
def _forward(
    parameters: np.ndarray, cell: np.ndarray, work: np.ndarray, previous: np.ndarray, memories: np.ndarray
) -> None:
    rows, size, bounds = len(previous), cell[OUTPUTS] // 4, _stages(previous)
    own_weight = matrix(parameters, cell[OWN_WEIGHT], 4 * size, size)
    bias, own_bias = parameters[cell[BIAS] :], parameters[cell[OWN_BIAS] :]
    given, opened = outputs_of(cell, work[BEFORE], rows), outputs_of(cell, work[AFTER], rows)
    old_hidden, hidden = _states(cell, cell[HIDDEN], work[BEFORE], rows), _states(cell, cell[HIDDEN], work[AFTER], rows)
    old_cells, cells = _states(cell, cell[CELL], work[BEFORE], rows), _states(cell, cell[CELL], work[AFTER], rows)
    squashed, gates = _states(cell, cell[CELL], work[SLOPE], rows), opened.reshape(rows, 4, size)
    # tanh(x) is 2 * sigmoid(2 * x) - 1, so one loop opens all four gates.
    steepness = np.full(4 * size, -ONE)
    steepness[2 * size : 3 * size].fill(-TWO)

    _to_gates(inputs_of(cell, work[AFTER], rows), matrix(parameters, cell[WEIGHT], 4 * size, cell[INPUTS]), given)
    for stage in range(len(bounds) - 1):
        start, stop = bounds[stage], bounds[stage + 1]
        _fetch(previous[start:stop], hidden, memories, cell[KEPT_HIDDEN], old_hidden[start:stop])
        _fetch(previous[start:stop], cells, memories, cell[KEPT_CELL], old_cells[start:stop])
        _to_gates(old_hidden[start:stop], own_weight, opened[start:stop])
        for row in range(start, stop):
            for i in range(4 * size):
                opened[row, i] = ONE / (
                    ONE + exp(steepness[i] * (opened[row, i] + given[row, i] + bias[i] + own_bias[i]))
                )
            for i in range(size):
                candidate = TWO * gates[row, _CANDIDATE, i] - ONE
                cells[row, i] = gates[row, _FORGET, i] * old_cells[row, i] + gates[row, _INPUT, i] * candidate
            activate(np.int64(TANH), cells[row], squashed[row])
            for i in range(size):
                hidden[row, i] = gates[row, _OUTPUT, i] * squashed[row, i]


@kernel
def _backward(
    parameters: np.ndarray, gradient: np.ndarray, cell: np.ndarray, work: np.ndarray, previous: np.ndarray
) -> None:
    rows, size, bounds = len(previous), cell[OUTPUTS] // 4, _stages(previous)
    own_weight = matrix(parameters, cell[OWN_WEIGHT], 4 * size, size)
    gates, slopes = outputs_of(cell, work[AFTER], rows).reshape(rows, 4, size), outputs_of(cell, work[SLOPE], rows)
    old_cells, squashed = _states(cell, cell[CELL], work[BEFORE], rows), _states(cell, cell[CELL], work[SLOPE], rows)
    by_gate, by_hidden = slopes.reshape(rows, 4, size), _states(cell, cell[HIDDEN], work[SLOPE], rows)
    by_cell = _states(cell, cell[CELL], work[AFTER], rows)  # The cells themselves are no longer needed.
    by_cell.fill(0)
    for stage in range(len(bounds) - 2, -1, -1):
        start, stop = bounds[stage], bounds[stage + 1]
        for row in range(start, stop):
            for i in range(size):
                by_cell[row, i] += (
                    by_hidden[row, i] * gates[row, _OUTPUT, i] * (ONE - squashed[row, i] * squashed[row, i])
                )
            for i in range(size):
                by_gate[row, _OUTPUT, i] = by_hidden[row, i] * squashed[row, i]
            for i in range(size):
                by_gate[row, _FORGET, i] = by_cell[row, i] * old_cells[row, i]
            for i in range(size):
                by_gate[row, _INPUT, i] = by_cell[row, i] * (TWO * gates[row, _CANDIDATE, i] - ONE)
            for i in range(size):
                by_gate[row, _CANDIDATE, i] = TWO * TWO * by_cell[row, i] * gates[row, _INPUT, i]
            for gate in range(4):
                for i in range(size):
                    by_gate[row, gate, i] *= gates[row, gate, i] * (ONE - gates[row, gate, i])
        _from_gates(slopes[start:stop], own_weight, by_hidden[start:stop])  # now by the state before
        for row in range(start, stop):
            before = previous[row]
            if before >= 0:
                for i in range(size):
                    by_hidden[before, i] += by_hidden[row, i]
                for i in range(size):
                    by_cell[before, i] = by_cell[row, i] * gates[row, _FORGET, i]

    old_hidden = _states(cell, cell[HIDDEN], work[BEFORE], rows)
    np.dot(slopes.T, old_hidden, matrix(gradient, cell[OWN_WEIGHT], 4 * size, size))
    np.dot(slopes.T, inputs_of(cell, work[AFTER], rows), matrix(gradient, cell[WEIGHT], 4 * size, cell[INPUTS]))
    for place in (cell[BIAS], cell[OWN_BIAS]):
        bias_gradient = gradient[place : place + 4 * size]
        bias_gradient.fill(0)
        for row in range(rows):
            for i in range(4 * size):
                bias_gradient[i] += slopes[row, i]
    if cell[SOURCE]:  # The features need no derivative.
        _from_gates(
            slopes, matrix(parameters, cell[WEIGHT], 4 * size, cell[INPUTS]), inputs_of(cell, work[SLOPE], rows)
        )


@kernel
def forward_in_time(
    parameters: np.ndarray, cells: np.ndarray, work: np.ndarray, previous: np.ndarray, memories: np.ndarray
) -> None:
    """The features must be at the start of the plane AFTER."""
    for index in range(len(cells)):
        _forward(parameters, cells[index], work, previous, memories)


@kernel
def backward_in_time(
    parameters: np.ndarray, gradient: np.ndarray, cells: np.ndarray, work: np.ndarray, previous: np.ndarray
) -> None:
    """The plane SLOPE must hold the loss's derivatives by each LSTM's outputs."""
    for index in range(len(cells) - 1, -1, -1):
        _backward(parameters, gradient, cells[index], work, previous)


@entry
def remember(
    parameters: np.ndarray,
    cells: np.ndarray,
    work: np.ndarray,
    features: np.ndarray,
    previous: np.ndarray,
    memories: np.ndarray,
    after: np.ndarray,
) -> None:
    """Run the LSTMs, so that `acting.act` can follow. ``after`` gets the memories that the last rows end in."""
    rows, width = features.shape
    for row in range(rows):
        for i in range(width):
            work[AFTER, row * width + i] = features[row, i]
    forward_in_time(parameters, cells, work, previous, memories)
    for index in range(len(cells)):
        for place, kept in ((HIDDEN, KEPT_HIDDEN), (CELL, KEPT_CELL)):
            states = _states(cells[index], cells[index, place], work[AFTER], rows)[rows - len(after) :]
            for row in range(len(after)):
                for i in range(states.shape[1]):
                    after[row, cells[index, kept] + i] = states[row, i]
