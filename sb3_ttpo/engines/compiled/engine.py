"""The ``Engine`` that runs a standard MLP or LSTM policy in compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.policies import ActorCriticPolicy

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.compat import Fingerprint
from sb3_ttpo.engines.base import Act, Epoch, Objective
from sb3_ttpo.engines.compiled import layout
from sb3_ttpo.engines.compiled.features import encoder_for
from sb3_ttpo.engines.compiled.moments import Moments
from sb3_ttpo.engines.compiled.network import NO_MASKS, Network, kernels
from sb3_ttpo.engines.compiled.noise import RolloutNoise, noise_source
from sb3_ttpo.engines.compiled.one_env import OneEnvActor
from sb3_ttpo.engines.compiled.predictor import Predictor
from sb3_ttpo.engines.compiled.update import Update
from sb3_ttpo.observations import Observations, map_arrays

_NO_NOISE = np.zeros(0, np.float32)


def needs_compiling() -> bool:
    return not kernels("jit").is_compiled(kernels("training").train)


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
        self._action_shape = (-1, *(policy.action_space.shape or ()))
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

    def act(self, observations: Observations, masks: np.ndarray | None = None, memory: Any = None) -> Act:
        features = self._encode(observations)
        if (draw := self._noises.get(rows := len(features))) is None:
            draw = self._noises[rows] = noise_source(self.policy.action_dist, self._network.model.head, rows)
        allowed = self._network.masks(masks, rows)
        actions, out, after = self._forward(features, allowed, draw(), memory)
        if self._is_categorical:
            actions = actions.astype(np.int64)
        return Act(actions.reshape(self._action_shape), out[2], (actions, out[0], masks), after)

    def actor_for_one_env(self, steps: int) -> OneEnvActor:
        """The same as `act` and `store` for a whole rollout, at a fraction of their overhead."""
        noise = self._rollout_noise or RolloutNoise(self.policy.action_dist, self._network.model.head)
        self._rollout_noise = noise
        return OneEnvActor(self._network, noise, self.policy.action_space, steps)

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
        return self._forward(self._encode(observations), NO_MASKS, _NO_NOISE, memory)[1][2]

    def terminal_value(self, observation: Observations, memory: Any = None) -> float:
        return self.values(map_arrays(th.Tensor.numpy, self.policy.obs_to_tensor(observation)[0]), memory).item()

    def unroll(self, observations: Observations, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, out, after = self._forward(self._encode(observations), NO_MASKS, _NO_NOISE, memory, is_sequence=True)
        return out[2], after

    def train(self, buffer: TreeRolloutBuffer, objective: Objective) -> list[Epoch]:
        return Update(self._network, self._encode, buffer, objective).run(self._moments, self.policy.optimizer)
