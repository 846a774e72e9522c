"""The ``Engine`` that runs a standard ``MlpPolicy`` in NumPy."""

from functools import cache
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
from threadpoolctl import ThreadpoolController

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.engine import Epoch, Objective
from sb3_ttpo.fast.adam import FlatAdam
from sb3_ttpo.fast.distributions import DISTRIBUTIONS, Distribution
from sb3_ttpo.fast.network import Network
from sb3_ttpo.fast.stock import Fingerprint
from sb3_ttpo.fast.update import Transitions, run_epoch


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class NumpyEngine:
    """Shares its memory with the policy's parameters and its optimiser's moments, so there is only one model.

    :param policy: one for which ``why_not_fast`` gives None
    """

    def __init__(self, policy: ActorCriticPolicy):
        self.policy = policy
        space = policy.observation_space
        is_scaled = policy.normalize_images and is_image_space(space)
        self._is_plain = isinstance(space, spaces.Box | spaces.MultiBinary) and not is_scaled
        self._action_shape = (-1, *(policy.action_space.shape or ()))
        is_categorical = isinstance(policy.action_space, spaces.Discrete | spaces.MultiDiscrete)
        self._action_type = np.int64 if is_categorical else np.float32
        self._network = Network(policy)
        self._distribution: Distribution = DISTRIBUTIONS[type(policy.action_dist)](policy, self._network.flat)
        self._adam = FlatAdam(self._network.flat)
        self._fingerprint = Fingerprint(policy)

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of views no longer share memory, so a copied model gets None and builds its own engine.
        return type(None), ()

    def serves(self, policy: ActorCriticPolicy) -> bool:
        return policy is self.policy and self._fingerprint.matches()

    def _features(self, observations: np.ndarray) -> np.ndarray:
        if not self._is_plain:
            space, normalize_images = self.policy.observation_space, self.policy.normalize_images
            observations = preprocess_obs(th.as_tensor(observations), space, normalize_images).numpy()  # type: ignore[union-attr]
        return observations.astype(np.float32, copy=False).reshape(len(observations), -1)

    def act(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._observations = observations
        outputs, self._values = self._network.predict(self._features(observations))
        self._actions, self._log_probs = self._distribution.sample(outputs)
        return self._actions.reshape(self._action_shape), self._values

    def step_locals(self) -> dict[str, Any]:
        self._log_probs = np.asarray(self._log_probs, dtype=np.float32).reshape(-1)
        return {
            "obs_tensor": th.from_numpy(np.ascontiguousarray(self._observations)),
            "values": th.from_numpy(self._values[:, None]),
            "log_probs": th.from_numpy(self._log_probs),
        }

    def store(
        self, buffer: TreeRolloutBuffer, observations: np.ndarray, rewards: np.ndarray, episode_starts: np.ndarray
    ) -> None:
        row = buffer.pos
        buffer.observations[row] = (
            observations if observations.ndim > 1 else observations.reshape(-1, *buffer.obs_shape)
        )
        buffer.actions[row] = self._actions
        buffer.rewards[row] = rewards
        buffer.episode_starts[row] = episode_starts
        buffer.values[row] = self._values
        buffer.log_probs[row] = self._log_probs
        buffer.pos += 1
        buffer.full = buffer.pos == buffer.buffer_size

    def values(self, observations: np.ndarray) -> th.Tensor:
        return th.from_numpy(self._network.predict(self._features(observations))[1][:, None])

    def terminal_value(self, observation: Any) -> float:
        return self.values(self.policy.obs_to_tensor(observation)[0].numpy()).item()  # type: ignore[union-attr]

    def train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        buffer.flatten()
        columns = (buffer.values, buffer.log_probs, buffer.advantages, buffer.returns, buffer.weights)
        transitions = Transitions(
            lambda rows: self._features(buffer.observations.take(rows, axis=0)),
            buffer.actions.astype(self._action_type, copy=False),
            *(np.asarray(column, dtype=np.float32).ravel() for column in columns),
        )
        order = np.random.permutation(len(transitions.actions))  # as SB3's buffer shuffles
        self._adam.take_over(self.policy.optimizer)
        try:
            # On matrices this small, BLAS threads cost more than they save.
            with _blas().limit(limits=1):
                return run_epoch(self._network, self._distribution, transitions, order, objective, self._adam.step)
        finally:
            self._adam.hand_back(self.policy.optimizer)
