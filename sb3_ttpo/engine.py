"""What the algorithm asks of the networks: actions, values and epochs of updates."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ttpo.buffers import TreeRolloutBuffer
from ttpo_core import clipped_policy_loss, clipped_value_loss, weighted_mean, whiten

Observations = Any  # an array or a dict of arrays, with one row per env


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The settings of one update, with schedules already evaluated."""

    batch_size: int
    clip_range: float
    clip_range_vf: float | None
    pessimistic_vf_clip: bool
    normalize_advantage: bool
    ent_coef: float
    vf_coef: float
    max_grad_norm: float
    max_kl: float | None
    """An epoch stops, without that step, at the first minibatch whose approximate KL exceeds this."""


class Epoch(NamedTuple):
    """One figure for each minibatch that was evaluated."""

    policy_loss: np.ndarray
    value_loss: np.ndarray
    entropy_loss: np.ndarray
    approx_kl: np.ndarray
    clip_fraction: np.ndarray
    stopped_early: bool


class Engine(Protocol):
    """Runs the policy's networks. ``TorchEngine`` serves every policy; ``sb3_ttpo.fast`` has a quicker one."""

    def act(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Draw an action for each env. Returns the actions and the ``[n_envs]`` values."""

    def step_locals(self) -> dict[str, Any]:
        """The tensors of the last ``act``, under the names that PPO gives to callbacks."""

    def store(
        self, buffer: TreeRolloutBuffer, observations: Observations, rewards: np.ndarray, episode_starts: np.ndarray
    ) -> None:
        """Add the last ``act`` and its rewards to the buffer."""

    def values(self, observations: Observations) -> th.Tensor:
        """``[n, 1]`` values."""

    def terminal_value(self, observation: Observations) -> float:
        """The value of one env's observation."""

    def serves(self, policy: ActorCriticPolicy) -> bool:
        """Is this still the engine for that policy, whatever a callback did to it? Cheap enough for every step."""

    def train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        """Take an optimiser step on each minibatch of one shuffle of the buffer."""


class TorchEngine:
    """Calls the policy's own torch methods and optimiser, as PPO does."""

    def __init__(self, policy: ActorCriticPolicy):
        self.policy = policy
        self._step: dict[str, Any] = {}
        self._arguments: dict[str, Any] = {}
        self._actions = np.empty(0)

    def _acting_arguments(self) -> dict[str, Any]:
        """Further keyword arguments for the policy and for ``buffer.add``."""
        return {}

    def _training_arguments(self, batch: Any) -> dict[str, Any]:
        """Further keyword arguments for ``policy.evaluate_actions``."""
        return {}

    def act(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        self._arguments = self._acting_arguments()
        with th.no_grad():
            obs_tensor = obs_as_tensor(observations, self.policy.device)
            actions, values, log_probs = self.policy(obs_tensor, **self._arguments)
        self._step = {"obs_tensor": obs_tensor, "values": values, "log_probs": log_probs}
        self._actions = actions.cpu().numpy()
        return self._actions, values.cpu().numpy().ravel()

    def step_locals(self) -> dict[str, Any]:
        return self._step | self._arguments

    def store(
        self, buffer: TreeRolloutBuffer, observations: Observations, rewards: np.ndarray, episode_starts: np.ndarray
    ) -> None:
        values, log_probs = self._step["values"], self._step["log_probs"]
        buffer.add(observations, self._actions, rewards, episode_starts, values, log_probs, **self._arguments)

    def values(self, observations: Observations) -> th.Tensor:
        with th.no_grad():
            return self.policy.predict_values(obs_as_tensor(observations, self.policy.device))

    def terminal_value(self, observation: Observations) -> float:
        with th.no_grad():
            return self.policy.predict_values(self.policy.obs_to_tensor(observation)[0]).item()

    def serves(self, policy: ActorCriticPolicy) -> bool:
        return policy is self.policy

    def train_epoch(self, buffer: TreeRolloutBuffer, objective: Objective) -> Epoch:
        figures = []
        stopped_early = False
        for batch in buffer.get(objective.batch_size):
            loss, batch_figures = self.loss(batch, objective)
            figures.append(batch_figures)
            if objective.max_kl is not None and batch_figures[3] > objective.max_kl:
                stopped_early = True
                break
            self.policy.optimizer.zero_grad()
            loss.backward()
            th.nn.utils.clip_grad_norm_(self.policy.parameters(), objective.max_grad_norm)
            self.policy.optimizer.step()
        policy_loss, value_loss, entropy_loss, approx_kl, clip_fraction = th.stack(figures).cpu().numpy().T
        return Epoch(policy_loss, value_loss, entropy_loss, approx_kl, clip_fraction, stopped_early)

    def loss(self, batch: Any, objective: Objective) -> tuple[th.Tensor, th.Tensor]:
        """The loss of one minibatch, and its five figures in the order of ``Epoch``."""
        is_discrete = isinstance(self.policy.action_space, spaces.Discrete)
        actions = batch.actions.long().flatten() if is_discrete else batch.actions
        values, log_probs, entropy = self.policy.evaluate_actions(
            batch.observations, actions, **self._training_arguments(batch)
        )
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
