"""The ``Engine`` that runs a standard MLP or LSTM policy in compiled code."""

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.policies import ActorCriticPolicy
from threadpoolctl import ThreadpoolController

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.compat import Fingerprint
from sb3_ttpo.engines.base import Act, Epoch, Imitation, Objective, imitated_rows
from sb3_ttpo.engines.compiled import layout
from sb3_ttpo.engines.compiled.features import encoder_for
from sb3_ttpo.engines.compiled.moments import Moments
from sb3_ttpo.engines.compiled.network import Network
from sb3_ttpo.engines.compiled.noise import RolloutNoise, noise_source
from sb3_ttpo.engines.compiled.one_env import OneEnvActor
from sb3_ttpo.engines.compiled.predictor import Predictor
from sb3_ttpo.engines.compiled.sequences import Sequences, join, pack
from sb3_ttpo.observations import Observations, map_arrays
from ttpo_core import whiten

_FEATURES_AT_ONCE = 1 << 20  # One-hot observations can be too large to encode for a whole rollout.
_NO_MASKS, _NO_NOISE = np.zeros((0, 0), bool), np.zeros(0, np.float32)


class Rows(NamedTuple):
    features: np.ndarray
    actions: np.ndarray
    masks: np.ndarray


class Loss(NamedTuple):
    """An `Objective` in plain numbers, with infinity for a limit that is off."""

    batch_size: int
    clip_range: float
    clip_range_vf: float
    ent_coef: float
    vf_coef: float
    max_grad_norm: float
    max_kl: float
    imitation: float
    pessimistic_vf_clip: bool


def kernels(name: str) -> Any:
    return import_module(f"sb3_ttpo.engines.compiled.kernels.{name}")


def needs_compiling() -> bool:
    return not kernels("jit").is_compiled(kernels("training").train)


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg.cython_blas")  # Numba multiplies with SciPy's BLAS, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


class CompiledEngine:
    """Shares its memory with the policy's parameters and its optimiser's moments, so there is only one model.

    :param policy: one for which ``why_not_fast`` gives None
    """

    def __init__(self, policy: Any):
        self.policy = policy
        self._network = Network(policy)
        self._moments, self._encode = Moments(self._network), encoder_for(policy)
        head = self._network.model.head
        self._action_size, self._is_categorical = int(head[layout.ACTION_SIZE]), head[layout.KIND] == layout.CATEGORICAL
        self._logits, self._action_shape = policy.action_net.out_features, (-1, *(policy.action_space.shape or ()))
        self._is_maskable = hasattr(policy.action_dist, "apply_masking")
        self._noises: dict[int, Callable[[], np.ndarray]] = {}
        self._rollout_noise: RolloutNoise | None = None
        self._act_kernel: Any = None
        self.predict = Predictor(policy, head, self._encode)
        self._fingerprint = Fingerprint(policy)

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of views no longer share memory, so a copied model gets None and builds its own engine.
        return type(None), ()

    def serves(self, policy: ActorCriticPolicy) -> bool:
        return policy is self.policy and self._fingerprint.matches()

    def _forward(
        self, features: np.ndarray, masks: np.ndarray, noise: np.ndarray, memory: Any, is_sequence: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        rows, width = features.shape
        if width != self.policy.features_dim:  # Compiled code checks no bounds.
            raise ValueError(f"An observation has {width} features, and the policy takes {self.policy.features_dim}.")
        parameters, _, layers, head, work = self._network.with_room_for(rows)
        actions, out = np.empty((rows, self._action_size), np.float32), np.empty((3, rows), np.float32)
        if self._act_kernel is None:
            self._act_kernel = kernels("acting").act
        if memory is not None:
            if memory.shape != (shape := (1 if is_sequence else rows, *self._network.memory_shape)):
                raise ValueError(
                    f"The memory has the shape {memory.shape}, but the LSTM needs {shape}. Build a new model."
                )
            previous = np.arange(rows) - 1 if is_sequence else -1 - np.arange(rows)
            before, memory = memory.reshape(len(memory), -1), np.empty_like(memory)
            after = memory.reshape(before.shape)
            kernels("lstm").remember(parameters, self._network.cells, work, features, previous, before, after)
            if self.policy.lstm_critic is None:
                memory[:, 1] = memory[:, 0]
        self._act_kernel(parameters, layers, head, work, features, masks, noise, actions, out)
        return actions, out, memory

    def _masks(self, masks: Any, rows: int) -> np.ndarray:
        return _NO_MASKS if masks is None else np.array(masks, bool, order="C").reshape(rows, self._logits)

    def act(self, observations: Observations, masks: np.ndarray | None = None, memory: Any = None) -> Act:
        features = self._encode(observations)
        if (draw := self._noises.get(rows := len(features))) is None:
            draw = self._noises[rows] = noise_source(self.policy.action_dist, self._network.model.head, rows)
        allowed = _NO_MASKS if masks is None else self._masks(masks, rows)
        actions, out, after = self._forward(features, allowed, draw(), memory)
        if self._is_categorical:
            actions = actions.astype(np.int64)
        return Act(actions.reshape(self._action_shape), out[2], (actions, out[0], masks), after)

    def actor_for_one_env(self, steps: int) -> OneEnvActor:
        """The same as `act` and `store` for a whole rollout, at a fraction of their overhead."""
        noise = self._rollout_noise or RolloutNoise(self.policy.action_dist, self._network.model.head)
        self._rollout_noise = noise
        return OneEnvActor(self._network, kernels("acting"), self._encode, noise, self.policy.action_space, steps)

    def step_locals(self, observations: Observations, act: Act) -> dict[str, Any]:
        return {
            "obs_tensor": map_arrays(lambda array: th.from_numpy(np.ascontiguousarray(array)), observations),
            "values": th.from_numpy(act.values[:, None]),
            "log_probs": th.from_numpy(act.extras[1]),
            **({"action_masks": act.extras[2]} if self._is_maskable else {}),
        }

    def store(
        self, buffer: Any, observations: Observations, act: Act, rewards: np.ndarray, starts: np.ndarray, memory: Any
    ) -> None:
        row = buffer.pos
        if memory is not None:
            buffer.memories[:, row] = memory
        if type(observations) is np.ndarray:
            buffer.observations[row] = observations if observations.ndim > 1 else observations[:, None]
        else:
            for key, stored in buffer.observations.items():
                stored[row] = np.reshape(observations[key], stored.shape[1:])
        buffer.actions[row], buffer.log_probs[row], masks = act.extras
        if masks is not None:
            buffer.action_masks[row] = masks.reshape(buffer.n_envs, -1)
        buffer.rewards[row] = rewards
        buffer.episode_starts[row] = starts
        buffer.values[row] = act.values
        buffer.pos = row + 1
        buffer.full = row + 1 == buffer.buffer_size

    def values(self, observations: Observations, memory: Any = None) -> np.ndarray:
        return self._forward(self._encode(observations), _NO_MASKS, _NO_NOISE, memory)[1][2]

    def terminal_value(self, observation: Observations, memory: Any = None) -> float:
        return self.values(map_arrays(th.Tensor.numpy, self.policy.obs_to_tensor(observation)[0]), memory).item()

    def unroll(self, observations: Observations, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, out, after = self._forward(self._encode(observations), _NO_MASKS, _NO_NOISE, memory, is_sequence=True)
        return out[2], after

    def train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        buffer.flatten()
        order = buffer.shuffled_rows()
        size, imitation = min(objective.batch_size, len(order)), objective.imitation
        names = ("values", "log_probs", "advantages", "returns", "weights")
        columns = np.stack([np.ravel(getattr(buffer, name)) for name in names], axis=1, dtype=np.float32)
        figures, loss = np.zeros((-(-len(order) // size), 5), np.float32), _loss_of(objective, size)
        model = self._network.with_room_for(size + imitated_rows(objective.batch_size) * (imitation is not None))
        optimizer, at_once = (
            self._moments.take_over(self.policy.optimizer),
            _FEATURES_AT_ONCE // self.policy.features_dim,
        )
        masks, batches, taken, norm = getattr(buffer, "action_masks", None), max(1, at_once // size), 0, 0.0
        try:
            # On matrices this small, BLAS threads cost more than they save.
            with _blas().limit(limits=1):
                for first in range(0, len(figures), batches):
                    part, own_figures = slice(first * size, (first + batches) * size), figures[first : first + batches]
                    rows, drawn, sequences = self._draw(buffer, order[part], size, imitation, objective.batch_size)
                    data = self._rows(buffer.observations, buffer.actions, masks, rows)
                    examples = Rows(*(array[:0] for array in data))
                    if imitation is not None:
                        examples = self._rows(imitation.observations, imitation.actions, imitation.action_masks, drawn)
                    own_columns = columns.take(rows, 0)
                    if objective.normalize_advantage:
                        _whiten_minibatches(own_columns[:, 2], own_columns[:, 4], size)
                    stepping = optimizer._replace(steps=optimizer.steps + taken)
                    steps, norm = kernels("training").train(
                        model, stepping, loss, data, examples, sequences, own_columns, own_figures
                    )
                    taken += steps
                    if steps < len(own_figures):
                        break
        finally:
            self._moments.hand_back(self.policy.optimizer, optimizer.steps + taken)
        if not math.isfinite(norm):
            raise ValueError(
                f"The gradient's norm is {norm}, so this step was not taken. Lower learning_rate, or scale down large "
                "observations and rewards with VecNormalize."
            )
        return Epoch._make([*figures[: taken + 1].T, taken < len(figures)])

    def _draw(
        self, buffer: Any, rows: np.ndarray, size: int, imitation: Imitation | None, batch_size: int
    ) -> tuple[np.ndarray, Any, Sequences | None]:
        """The rows of some minibatches in the kernel's order, those that they imitate, and how they form sequences."""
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
        features = self._encode(map_arrays(lambda array: array.take(rows, axis=0), observations))
        taken = actions.take(rows, axis=0).astype(np.float32, copy=False).reshape(len(rows), self._action_size)
        masks = None if masks is None else masks.take(rows, axis=0)
        return Rows(features.reshape(len(rows), self.policy.features_dim), taken, self._masks(masks, len(rows)))


def _loss_of(objective: Objective, batch_size: int) -> Loss:
    limits = [getattr(objective, name) for name in Loss._fields[1:-2]]
    numbers = [math.inf if limit is None else float(limit) for limit in limits]
    imitation = 0.0 if objective.imitation is None else float(objective.imitation.weight)
    return Loss._make([int(batch_size), *numbers, imitation, bool(objective.pessimistic_vf_clip)])


def _whiten_minibatches(advantages: np.ndarray, weights: np.ndarray, size: int) -> None:
    whole = len(advantages) // size * size
    advantages[:whole] = whiten(advantages[:whole].reshape(-1, size), weights[:whole].reshape(-1, size)).ravel()
    if whole < len(advantages):
        advantages[whole:] = whiten(advantages[whole:], weights[whole:])
