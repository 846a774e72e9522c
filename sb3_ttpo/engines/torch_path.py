"""The ``Engine`` that serves every policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticCnnPolicy, ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import NatureCNN
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ttpo.buffers import TreeRolloutBuffer
from sb3_ttpo.compat import is_stock
from sb3_ttpo.engines.base import Act, Epoch, Imitation, Objective, run_epochs
from sb3_ttpo.observations import Observations, take
from ttpo_core import clipped_policy_loss, clipped_value_loss, weighted_mean, whiten


@contextmanager
def _frozen(parameter: Any) -> Iterator[None]:
    """What is computed inside this block passes no gradient to the parameter, if there is one."""
    if not isinstance(parameter, th.Tensor) or not parameter.requires_grad:
        yield
        return
    parameter.requires_grad_(False)
    try:
        yield
    finally:
        parameter.requires_grad_(True)


class TorchEngine:
    """Calls the policy's own torch methods and optimiser, as PPO does.

    :param is_maskable: whether the policy and the buffer take ``action_masks``, as sb3-contrib's do
    """

    def __init__(self, policy: ActorCriticPolicy, is_maskable: bool = False):
        self.policy = policy
        self._is_maskable = is_maskable

    def act(self, observations: Observations, masks: np.ndarray | None = None, memory: Any = None) -> Act:
        masking = {"action_masks": masks} if self._is_maskable else {}
        with th.no_grad():
            obs_tensor = obs_as_tensor(observations, self.policy.device)
            actions, values, log_probs = self.policy(obs_tensor, **masking)
        tensors = {"obs_tensor": obs_tensor, "values": values, "log_probs": log_probs}
        return Act(actions.cpu().numpy(), values.cpu().numpy().ravel(), (tensors, masking))

    def step_locals(self, observations: Observations, act: Act) -> dict[str, Any]:
        tensors, masking = act.extras
        return tensors | masking

    def store(
        self, buffer: Any, observations: Observations, act: Act, rewards: np.ndarray, starts: np.ndarray, memory: Any
    ) -> None:
        tensors, stored = act.extras
        buffer.add(observations, act.actions, rewards, starts, tensors["values"], tensors["log_probs"], **stored)

    def values(self, observations: Observations, memory: Any = None) -> np.ndarray:
        return self._values(obs_as_tensor(observations, self.policy.device), memory)

    def terminal_value(self, observation: Observations, memory: Any = None) -> float:
        return self._values(self.policy.obs_to_tensor(observation)[0], memory).item()

    def _values(self, observations: Any, memory: Any) -> np.ndarray:
        with th.no_grad():
            return self.policy.predict_values(observations).cpu().numpy().ravel()

    def unroll(self, observations: Observations, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(observations), memory

    def serves(self, policy: ActorCriticPolicy) -> bool:
        return policy is self.policy

    def train(self, buffer: TreeRolloutBuffer, objective: Objective) -> list[Epoch]:
        return run_epochs(lambda: self._train_epoch(buffer, objective), objective.n_epochs)

    def _train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        figures = []
        stopped_early = False
        for batch in buffer.get(objective.batch_size):
            loss, batch_figures = self.loss(batch, objective)
            figures.append(batch_figures)
            if objective.max_kl is not None and batch_figures[3] > objective.max_kl:
                stopped_early = True
                break
            if objective.imitation is not None:
                with _frozen(getattr(self.policy, "log_std", None)):
                    log_probs = self._imitate(objective.imitation, objective.imitation.draw_rows(objective.batch_size))
                loss = loss - objective.imitation.weight * log_probs.mean()
            self.policy.optimizer.zero_grad()
            loss.backward()
            th.nn.utils.clip_grad_norm_(self.policy.parameters(), objective.max_grad_norm)
            self.policy.optimizer.step()
        policy_loss, value_loss, entropy_loss, approx_kl, clip_fraction = th.stack(figures).cpu().numpy().T
        return Epoch(policy_loss, value_loss, entropy_loss, approx_kl, clip_fraction, stopped_early)

    def _evaluate(self, observations: Any, actions: th.Tensor, masks: Any, *states: Any) -> tuple[Any, ...]:
        policy, masking = self.policy, {"action_masks": masks} if self._is_maskable else {}
        actions = actions.long().flatten() if isinstance(policy.action_space, spaces.Discrete) else actions
        if policy.device.type == "cpu" and is_stock(policy.features_extractor, NatureCNN):
            # The CPU's convolutions are faster in this layout. Another extractor might call `view` on their output.
            observations = observations.contiguous(memory_format=th.channels_last)
            is_scaled = policy.normalize_images and is_image_space(policy.observation_space)
            if is_scaled and is_stock(policy, ActorCriticCnnPolicy):
                # SB3 scales the pixels into a second large array, whose fresh pages cost a tenth of the update.
                # The shallow copy has the same parameters.
                policy, observations = copy(policy), observations.to(th.float32, copy=True).div_(255)
                policy.normalize_images = False
        return policy.evaluate_actions(observations, actions, *states, **masking)

    def _imitate(self, imitation: Imitation, rows: np.ndarray) -> th.Tensor:
        """The log-probabilities of some of its rows."""
        observations = obs_as_tensor(take(imitation.observations, rows), self.policy.device)
        masks = None if imitation.action_masks is None else imitation.action_masks[rows]
        return self._evaluate(observations, th.as_tensor(imitation.actions[rows], device=self.policy.device), masks)[1]

    def loss(self, batch: Any, objective: Objective) -> tuple[th.Tensor, th.Tensor]:
        """The loss of one minibatch, and its five figures in the order of ``Epoch``."""
        masks = batch.action_masks if self._is_maskable else None
        return self._loss(batch, objective, *self._evaluate(batch.observations, batch.actions, masks))

    def _loss(
        self, batch: Any, objective: Objective, values: th.Tensor, log_probs: th.Tensor, entropy: th.Tensor | None
    ) -> tuple[th.Tensor, th.Tensor]:
        # A user's buffer may make its own samples, which is allowed only when there is no search.
        weights = batch.weights if hasattr(batch, "weights") else th.ones_like(batch.advantages)
        advantages = batch.advantages
        if objective.normalize_advantage:
            # On a minibatch, NumPy's many small operations cost a fifth of torch's.
            advantages = th.as_tensor(whiten(advantages.cpu().numpy(), weights.cpu().numpy()), device=weights.device)

        policy_loss = clipped_policy_loss(log_probs, batch.old_log_prob, advantages, weights, objective.clip_range)
        value_loss = clipped_value_loss(
            values.flatten(),
            batch.old_values,
            batch.returns,
            weights,
            objective.clip_range_vf,
            objective.pessimistic_vf_clip,
        )
        entropy_loss = -weighted_mean(-log_probs if entropy is None else entropy, weights)
        loss = policy_loss + objective.ent_coef * entropy_loss + objective.vf_coef * value_loss

        with th.no_grad():
            log_ratio = log_probs - batch.old_log_prob
            change = log_ratio.exp() - 1
            approx_kl = (change - log_ratio).mean()
            clip_fraction = (change.abs() > objective.clip_range).float().mean()
            return loss, th.stack([policy_loss, value_loss, entropy_loss, approx_kl, clip_fraction])
