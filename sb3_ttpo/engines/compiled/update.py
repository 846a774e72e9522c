"""One update of the compiled engine: it lays each epoch's minibatches out for the kernel."""

import math
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from sb3_ttpo.engines.base import Epoch, Objective, imitated_rows, run_epochs
from sb3_ttpo.engines.compiled.features import Encoder
from sb3_ttpo.engines.compiled.layout import ACTION_SIZE
from sb3_ttpo.engines.compiled.moments import Moments
from sb3_ttpo.engines.compiled.network import Network, kernels
from sb3_ttpo.engines.compiled.sequences import Sequences, join, pack
from sb3_ttpo.observations import Observations, map_arrays
from ttpo_core import whiten

_FEATURES_AT_ONCE = 1 << 20  # One-hot observations can be too large to encode for a whole rollout.
# A narrow MLP takes a large minibatch in blocks, whose activations stay in the CPU's cache.
BLOCK_ROWS, NARROW_PARAMETERS = 192, 40_000


class Rows(NamedTuple):
    features: np.ndarray
    actions: np.ndarray
    masks: np.ndarray


class Loss(NamedTuple):
    """An `Objective` in plain numbers, with infinity for a limit that is off."""

    batch_size: int
    block_size: int
    """The rows that pass through the network at once."""
    clip_range: float
    clip_range_vf: float
    ent_coef: float
    vf_coef: float
    max_grad_norm: float
    max_kl: float
    imitation: float
    pessimistic_vf_clip: bool


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg.cython_blas")  # Numba multiplies with SciPy's BLAS, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


class Update:
    def __init__(self, network: Network, encode: Encoder, buffer: Any, objective: Objective):
        self._network, self._encode, self._buffer, self._objective = network, encode, buffer, objective
        buffer.flatten()
        names = ("values", "log_probs", "advantages", "returns", "weights")
        self._columns = np.stack([np.ravel(getattr(buffer, name)) for name in names], axis=1, dtype=np.float32)
        size = min(objective.batch_size, int(buffer.trained.sum()))
        block_size = size + imitated_rows(objective.batch_size) * (objective.imitation is not None)
        if buffer.memories is None and len(network.model.parameters) <= NARROW_PARAMETERS:
            block_size = min(block_size, BLOCK_ROWS)
        self._model, self._loss = network.with_room_for(block_size), _loss_of(objective, size, block_size)

    def run(self, moments: Moments, torch_optimizer: Any) -> list[Epoch]:
        self._optimizer = moments.take_over(torch_optimizer)
        try:
            # On matrices this small, BLAS threads cost more than they save.
            with _blas().limit(limits=1):
                return run_epochs(self._train_epoch, self._objective.n_epochs)
        finally:
            moments.hand_back(torch_optimizer, self._optimizer.steps)

    def _train_epoch(self) -> Epoch:
        buffer, imitation, size, taken = self._buffer, self._objective.imitation, self._loss.batch_size, 0
        order, batches = buffer.shuffled_rows(), max(1, _FEATURES_AT_ONCE // self._network.features // size)
        figures = np.zeros((-(-len(order) // size), 5), np.float32)
        for first in range(0, len(figures), batches):
            rows, drawn, sequences = self._draw(order[first * size : (first + batches) * size])
            data = self._rows(buffer.observations, buffer.actions, getattr(buffer, "action_masks", None), rows)
            examples = Rows(*(array[:0] for array in data))
            if imitation is not None:
                examples = self._rows(imitation.observations, imitation.actions, imitation.action_masks, drawn)
            columns, own_figures = self._columns.take(rows, 0), figures[first : first + batches]
            if self._objective.normalize_advantage:
                _whiten_minibatches(columns[:, 2], columns[:, 4], size)
            steps, norm = kernels("training").train(
                self._model, self._optimizer, self._loss, data, examples, sequences, columns, own_figures
            )
            self._optimizer, taken = self._optimizer._replace(steps=self._optimizer.steps + steps), taken + steps
            if not math.isfinite(norm):
                raise ValueError(
                    f"The gradient's norm is {norm}, so this step was not taken. Lower learning_rate, or scale down "
                    "large observations and rewards with VecNormalize."
                )
            if steps < len(own_figures):
                break
        return Epoch._make([*figures[: taken + 1].T, taken < len(figures)])

    def _draw(self, rows: np.ndarray) -> tuple[np.ndarray, Any, Sequences | None]:
        """The rows of some minibatches in the kernel's order, those that they imitate, and how they form sequences."""
        buffer, size, imitation = self._buffer, self._loss.batch_size, self._objective.imitation
        batch_size = self._objective.batch_size
        draws = [imitation.draw_rows(batch_size) for _ in range(0, len(rows), size)] if imitation else []
        drawn = np.concatenate(draws) if draws else None
        if buffer.memories is None:
            return rows, drawn, None
        is_first, memories = buffer.sequences(rows, size)
        data, examples, is_imitated = pack(rows, is_first, memories, size), None, np.zeros(0)
        if imitation is not None and imitation.episodes is not None and drawn is not None:
            examples = pack(drawn, *imitation.episodes.sequences(drawn, len(draws[0])), len(draws[0]))
            drawn, is_imitated = examples.rows, imitation.episodes.is_imitated[examples.rows]
        return data.rows, drawn, join(self._network.cells, data, size, examples, is_imitated)

    def _rows(self, observations: Observations, actions: np.ndarray, masks: Any, rows: np.ndarray) -> Rows:
        network, count = self._network, len(rows)
        features = self._encode(map_arrays(lambda array: array.take(rows, axis=0), observations))
        taken = actions.take(rows, axis=0).astype(np.float32, copy=False).reshape(count, self._model.head[ACTION_SIZE])
        masks = None if masks is None else masks.take(rows, axis=0)
        return Rows(features.reshape(count, network.features), taken, network.masks(masks, count))


def _loss_of(objective: Objective, batch_size: int, block_size: int) -> Loss:
    limits = [getattr(objective, name) for name in Loss._fields[2:-2]]
    numbers = [math.inf if limit is None else float(limit) for limit in limits]
    imitation = 0.0 if objective.imitation is None else float(objective.imitation.weight)
    return Loss._make([int(batch_size), int(block_size), *numbers, imitation, bool(objective.pessimistic_vf_clip)])


def _whiten_minibatches(advantages: np.ndarray, weights: np.ndarray, size: int) -> None:
    whole = len(advantages) // size * size
    advantages[:whole] = whiten(advantages[:whole].reshape(-1, size), weights[:whole].reshape(-1, size)).ravel()
    if whole < len(advantages):
        advantages[whole:] = whiten(advantages[whole:], weights[whole:])
