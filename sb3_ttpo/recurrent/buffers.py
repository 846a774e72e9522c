"""Rollout buffers whose rows form trees, and whose minibatches are sequences."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import torch as th
from sb3_contrib.common.recurrent.buffers import RecurrentDictRolloutBuffer, RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.type_aliases import RNNStates
from stable_baselines3.common.type_aliases import TensorDict

from sb3_ttpo.buffers import TreeRolloutBuffer

_STATES = ("hidden_states_pi", "cell_states_pi", "hidden_states_vf", "cell_states_vf")


class RecurrentTreeRolloutBufferSamples(NamedTuple):
    observations: th.Tensor | TensorDict
    actions: th.Tensor
    old_values: th.Tensor
    old_log_prob: th.Tensor
    advantages: th.Tensor
    returns: th.Tensor
    lstm_states: RNNStates
    episode_starts: th.Tensor
    mask: th.Tensor
    weights: th.Tensor


class _SequenceBuffer(TreeRolloutBuffer):
    """A sequence is cut where an episode starts, as in sb3-contrib, and also where a branch starts or a trunk resumes.

    Only the first kind of cut zeroes the memory. Once the buffer is flattened, ``episode_starts`` flags only those.
    """

    samples_class = RecurrentTreeRolloutBufferSamples
    hidden_state_shape: tuple[int, int, int, int]
    pad_and_flatten: Any

    def reset(self) -> None:
        super().reset()
        steps, layers, envs, units = self.hidden_state_shape
        self.memories = np.zeros((envs, steps, 2, 2, layers, units), np.float32)
        vars(self).update(
            zip(_STATES, self.memories.reshape(envs, steps, 4, layers, units).transpose(2, 1, 3, 0, 4), strict=True)
        )

    def flatten(self) -> None:
        if self.generator_ready:
            return
        super().flatten()
        is_new = self.episode_starts > 0
        cuts = is_new | ~np.roll(self.trained, 1, axis=0)
        cuts[0] = True
        for place in (*self._sources, *self._restarts, *self._resumed_rows):
            cuts[place], is_new[place] = True, False
        self.memories[is_new.T] = 0
        self._cuts, self._flat = cuts.T.ravel(), self.memories.reshape(-1, *self.memories.shape[2:])
        self.episode_starts = np.float32(~self._flat.reshape(len(self._flat), -1).any(axis=1, keepdims=True))  # type: ignore[assignment]
        vars(self).update(zip(_STATES, (self._flat[:, net, state] for net in (0, 1) for state in (0, 1)), strict=True))

    def shuffled_rows(self) -> np.ndarray:
        """The trained rows in their order, after one random rotation, as sb3-contrib draws it."""
        rows = np.flatnonzero(self.trained.T)
        return np.roll(rows, -np.random.randint(len(rows)))

    def sequences(self, rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Of some minibatches of this size: which rows begin a sequence, and the memory before each of those."""
        is_first = self._cuts[rows]
        is_first[::size] = True
        return is_first, self._flat[rows[is_first]]

    def get(self, batch_size: int | None = None) -> Generator[Any, None, None]:
        self.flatten()
        rows = self.shuffled_rows()
        size = batch_size or len(rows)
        for batch in np.split(rows, range(size, len(rows), size)):
            samples = self._get_samples(batch, self._cuts[:, None])
            yield samples._replace(weights=self.pad_and_flatten(self.weights[batch]))


class RecurrentTreeRolloutBuffer(_SequenceBuffer, RecurrentRolloutBuffer):  # type: ignore[misc]
    """``TreeRolloutBuffer`` with an LSTM's states."""


class RecurrentDictTreeRolloutBuffer(_SequenceBuffer, RecurrentDictRolloutBuffer):  # type: ignore[misc]
    """The same for ``Dict`` observations."""
