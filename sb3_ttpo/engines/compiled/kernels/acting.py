"""One step's values and actions."""

import numpy as np

from sb3_ttpo.engines.compiled.kernels.distributions import apply_masks, draw, evaluate
from sb3_ttpo.engines.compiled.kernels.jit import entry
from sb3_ttpo.engines.compiled.kernels.network import forward, outputs_of
from sb3_ttpo.engines.compiled.layout import ACTION_LAYER, AFTER, TARGET


@entry
def act(
    parameters: np.ndarray,
    layers: np.ndarray,
    head: np.ndarray,
    work: np.ndarray,
    features: np.ndarray,
    masks: np.ndarray,
    noise: np.ndarray,
    actions: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``actions``, and ``out`` with log-probabilities, entropies and values. With no noise, values only."""
    rows, width = features.shape
    for row in range(rows):
        for i in range(width):
            work[AFTER, row * width + i] = features[row, i]
    forward(parameters, layers, work, rows)
    for row in range(rows):
        out[2, row] = work[AFTER, layers[len(layers) - 1, TARGET] * rows + row]
    if len(noise):
        layer = layers[head[ACTION_LAYER]]
        apply_masks(masks, outputs_of(layer, work[AFTER], rows))
        draw(head, parameters, layer, work, noise, actions)
        evaluate(head, parameters, layer, work, actions, out)


@entry
def act_in_row(
    parameters: np.ndarray,
    layers: np.ndarray,
    head: np.ndarray,
    work: np.ndarray,
    actions: np.ndarray,
    out: np.ndarray,
    bounds: np.ndarray,
    clipped: np.ndarray,
    row: int,
    features: np.ndarray,
    masks: np.ndarray,
    noise: np.ndarray,
) -> float:
    """`act` for one env, into a row of a rollout's arrays. It clips the action into its box, and returns the value."""
    act(parameters, layers, head, work, features, masks, noise, actions[row], out[row])
    for i in range(bounds.shape[1]):
        low, high, action = bounds[0, i], bounds[1, i], actions[row, 0, i]
        clipped[row, 0, i] = low if action < low else high if action > high else action
    return out[row, 2, 0]
