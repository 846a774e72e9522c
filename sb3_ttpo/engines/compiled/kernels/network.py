"""The forward and backward pass. `layout` explains ``layers`` and ``work``."""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from sb3_ttpo.engines.compiled.kernels.activations import ZERO, activate, pass_back
from sb3_ttpo.engines.compiled.kernels.jit import kernel, summing_kernel
from sb3_ttpo.engines.compiled.layout import (
    ACTIVATION,
    AFTER,
    BEFORE,
    BIAS,
    INPUTS,
    OUTPUTS,
    SLOPE,
    SOURCE,
    TARGET,
    WEIGHT,
)

_FEW_ROWS = 2  # Up to here, plain loops are done before BLAS has begun.
# With AVX-512, OpenBLAS multiplies small matrices a quarter faster if it need not transpose one. From so many rows, and
# up to so many weights, doing that first costs little even on other CPUs.
_MANY_ROWS, _FEW_WEIGHTS = 128, 64 * 64


@intrinsic
def _address(_: Any, vector: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(vector)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(vector.dtype)(vector, index), build


@kernel
def matrix(vector: np.ndarray, start: int, rows: int, columns: int) -> np.ndarray:
    """A view of part of a vector, which must outlive it. For one row, ``reshape`` would cost more than the sums."""
    return carray(_address(vector, start), (rows, columns))  # type: ignore[call-arg]


@kernel
def outputs_of(layer: np.ndarray, plane: np.ndarray, rows: int) -> np.ndarray:
    return matrix(plane, layer[TARGET] * rows, rows, layer[OUTPUTS])


@kernel
def inputs_of(layer: np.ndarray, plane: np.ndarray, rows: int) -> np.ndarray:
    return matrix(plane, layer[SOURCE] * rows, rows, layer[INPUTS])


@summing_kernel
def _multiply_rows(inputs: np.ndarray, weight: np.ndarray, outputs: np.ndarray) -> None:
    for row in range(len(inputs)):
        for unit in range(len(weight)):
            total = ZERO
            for i in range(weight.shape[1]):
                total += inputs[row, i] * weight[unit, i]
            outputs[row, unit] = total


@kernel
def _transposed(weight: np.ndarray) -> np.ndarray:
    copy = np.empty((weight.shape[1], len(weight)), np.float32)
    for i in range(len(copy)):
        for unit in range(len(weight)):
            copy[i, unit] = weight[unit, i]
    return copy


@kernel
def forward(parameters: np.ndarray, layers: np.ndarray, work: np.ndarray, rows: int) -> None:
    """The features must be at the start of the plane AFTER."""
    for index in range(len(layers)):
        layer = layers[index]
        weight, bias = matrix(parameters, layer[WEIGHT], layer[OUTPUTS], layer[INPUTS]), parameters[layer[BIAS] :]
        inputs, outputs = inputs_of(layer, work[AFTER], rows), outputs_of(layer, work[BEFORE], rows)
        if rows <= _FEW_ROWS or len(weight) == 1:
            _multiply_rows(inputs, weight, outputs)
        elif rows >= _MANY_ROWS and weight.size <= _FEW_WEIGHTS:
            np.dot(inputs, _transposed(weight), outputs)
        else:
            np.dot(inputs, weight.T, outputs)
        for row in range(rows):
            for unit in range(len(weight)):
                outputs[row, unit] += bias[unit]
        start, stop = layer[TARGET] * rows, (layer[TARGET] + layer[OUTPUTS]) * rows
        activate(layer[ACTIVATION], work[BEFORE][start:stop], work[AFTER][start:stop])


@kernel
def backward(parameters: np.ndarray, gradient: np.ndarray, layers: np.ndarray, work: np.ndarray, rows: int) -> None:
    """Write the gradient of all layers. The plane SLOPE must hold the loss's derivatives by the two heads' outputs."""
    for index in range(len(layers) - 1, -1, -1):
        layer = layers[index]
        start, stop = layer[TARGET] * rows, (layer[TARGET] + layer[OUTPUTS]) * rows
        pass_back(layer[ACTIVATION], work[BEFORE][start:stop], work[AFTER][start:stop], work[SLOPE][start:stop])
        slopes, bias_gradient = outputs_of(layer, work[SLOPE], rows), gradient[layer[BIAS] :]
        weight_gradient = matrix(gradient, layer[WEIGHT], layer[OUTPUTS], layer[INPUTS])
        np.dot(slopes.T, inputs_of(layer, work[AFTER], rows), weight_gradient)
        for unit in range(slopes.shape[1]):
            bias_gradient[unit] = 0
        for row in range(rows):
            for unit in range(slopes.shape[1]):
                bias_gradient[unit] += slopes[row, unit]
        # The features need no derivative. At an LSTM that both share, the actor's replaces the critic's, as it should.
        if layer[SOURCE]:
            weight = matrix(parameters, layer[WEIGHT], layer[OUTPUTS], layer[INPUTS])
            np.dot(slopes, weight, inputs_of(layer, work[SLOPE], rows))
