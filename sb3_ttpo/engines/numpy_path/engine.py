"""The ``Engine`` that runs a standard ``MlpPolicy`` in NumPy."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
from threadpoolctl import ThreadpoolController

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.compat import Fingerprint
from sb3_ttpo.engines.base import Act, Epoch, Imitation, Objective
from sb3_ttpo.engines.numpy_path.adam import FlatAdam
from sb3_ttpo.engines.numpy_path.distributions import Distribution, distributions, masked
from sb3_ttpo.engines.numpy_path.network import Network
from sb3_ttpo.engines.numpy_path.update import Transitions, run_epoch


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
        self._is_maskable = hasattr(policy.action_dist, "apply_masking")
        is_categorical = self._is_maskable or isinstance(policy.action_space, spaces.Discrete | spaces.MultiDiscrete)
        self._action_type = np.int64 if is_categorical else np.float32
        self._network = Network(policy)
        self._distribution: Distribution = distributions()[type(policy.action_dist)](policy, self._network.flat)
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

    def act(self, observations: np.ndarray, masks: np.ndarray | None = None) -> Act:
        outputs, values = self._network.predict(self._features(observations))
        allowed = None if masks is None else np.asarray(masks, dtype=bool).reshape(outputs.shape)
        actions, log_probs = self._distribution.sample(masked(outputs, allowed))
        extras = actions, np.array(log_probs, np.float32, ndmin=1), masks
        return Act(actions.reshape(self._action_shape), values, extras)

    def step_locals(self, observations: np.ndarray, act: Act) -> dict[str, Any]:
        return {
            "obs_tensor": th.from_numpy(np.ascontiguousarray(observations)),
            "values": th.from_numpy(act.values[:, None]),
            "log_probs": th.from_numpy(act.extras[1]),
            **({"action_masks": act.extras[2]} if self._is_maskable else {}),
        }

    def store(
        self, buffer: TreeRolloutBuffer, observations: np.ndarray, act: Act, rewards: np.ndarray, starts: np.ndarray
    ) -> None:
        row = buffer.pos
        buffer.observations[row] = (
            observations if observations.ndim > 1 else observations.reshape(-1, *buffer.obs_shape)
        )
        buffer.actions[row], buffer.log_probs[row], masks = act.extras
        if masks is not None:
            buffer.action_masks[row] = masks.reshape(buffer.n_envs, -1)  # type: ignore[attr-defined]
        buffer.rewards[row] = rewards
        buffer.episode_starts[row] = starts
        buffer.values[row] = act.values
        buffer.pos += 1
        buffer.full = buffer.pos == buffer.buffer_size

    def values(self, observations: np.ndarray) -> np.ndarray:
        return self._network.predict(self._features(observations))[1]

    def terminal_value(self, observation: Any) -> float:
        return self.values(self.policy.obs_to_tensor(observation)[0].numpy()).item()  # type: ignore[union-attr]

    def train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        buffer.flatten()
        columns = (buffer.values, buffer.log_probs, buffer.advantages, buffer.returns, buffer.weights)
        masks = vars(buffer)["action_masks"].astype(bool) if self._is_maskable else None
        transitions = Transitions(
            lambda rows: self._features(buffer.observations.take(rows, axis=0)),
            buffer.actions.astype(self._action_type, copy=False),
            *(np.asarray(column, dtype=np.float32).ravel() for column in columns),
            masks=masks,  # type: ignore[misc]
        )
        order = buffer.shuffled_rows()
        step = self._adam.step if objective.imitation is None else self._imitating(objective.imitation, objective)
        self._adam.take_over(self.policy.optimizer)
        try:
            # On matrices this small, BLAS threads cost more than they save.
            with _blas().limit(limits=1):
                return run_epoch(self._network, self._distribution, transitions, order, objective, step)
        finally:
            self._adam.hand_back(self.policy.optimizer)

    def _imitating(self, imitation: Imitation, objective: Objective) -> Callable[[float], None]:
        """The optimiser's step, with the gradient of imitation added to the minibatch's."""
        actions, gradient = imitation.actions.astype(self._action_type, copy=False), self._network.flat.gradient
        log_std = getattr(self.policy, "log_std", None)
        log_std_places = [place for parameter, place in self._network.flat.places if parameter is log_std]

        def step(max_grad_norm: float) -> None:
            rows, of_minibatch = imitation.draw_rows(objective.batch_size), gradient.copy()
            outputs, values = self._network.forward(self._features(imitation.observations[rows]))
            masks = None if imitation.action_masks is None else imitation.action_masks[rows].reshape(outputs.shape)
            self._distribution.evaluate(masked(outputs, masks), actions[rows])
            slopes = np.full(len(rows), -imitation.weight / len(rows), dtype=np.float32)
            self._network.backward(self._distribution.backward(slopes, None), np.zeros_like(values))
            for place in log_std_places:
                gradient[place] = 0
            np.add(gradient, of_minibatch, out=gradient)
            self._adam.step(max_grad_norm)

        return step
