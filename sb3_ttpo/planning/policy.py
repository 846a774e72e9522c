"""What a planner asks of a model, for a whole batch of states at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from sb3_ttpo.observations import Observations


class Candidates(NamedTuple):
    """Both are ``[candidates, batch, ...]``, with the policy's own action first."""

    actions: np.ndarray
    log_odds: np.ndarray
    """By how much the policy prefers its own action to each."""


class PlanningPolicy:
    """:param model: a PPO, a MaskablePPO, or one of ours"""

    def __init__(self, model: Any, rng: np.random.Generator):
        self.policy, self._rng = model.policy, rng
        self.is_maskable = hasattr(self.policy.action_dist, "apply_masking")

    def values(self, observations: Observations) -> np.ndarray:
        with th.no_grad():
            return self.policy.predict_values(self.policy.obs_to_tensor(observations)[0]).cpu().numpy().ravel()

    def _distribution(self, observations: Observations, masks: np.ndarray | None) -> Any:
        masking = {"action_masks": masks} if self.is_maskable else {}
        with th.no_grad():
            return self.policy.get_distribution(self.policy.obs_to_tensor(observations)[0], **masking)

    def actions(self, observations: Observations, masks: np.ndarray | None, deterministic: bool) -> np.ndarray:
        if deterministic:
            return self._for_the_env(self._distribution(observations, masks).mode())
        rows = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        return self.actions_with_common_noise(observations, masks, np.arange(rows))

    def actions_with_common_noise(self, observations: Observations, masks: Any, futures: np.ndarray) -> np.ndarray:
        """Sampled actions, where rows with the same number in ``futures`` draw the same noise."""
        distribution = self._distribution(observations, masks)
        inner, count = getattr(distribution, "distribution", None), futures.max() + 1
        if isinstance(inner, th.distributions.Categorical):
            logits = inner.logits.cpu().numpy()
            return (logits + self._rng.gumbel(size=(count, logits.shape[1]))[futures]).argmax(axis=1)
        if isinstance(inner, th.distributions.Normal) and getattr(distribution, "bijector", None) is None:
            noise = self._rng.standard_normal((count, inner.loc.shape[1]), np.float32)[futures]
            return self._for_the_env(inner.loc + inner.scale * th.as_tensor(noise, device=inner.loc.device))
        return self._for_the_env(self._sample(distribution))

    def candidates(self, observations: Observations, masks: Any, deterministic: bool, count: int) -> Candidates:
        """The policy's own action, and then others that it finds likely."""
        distribution = self._distribution(observations, masks)
        own = distribution.mode() if deterministic else self._sample(distribution)
        if isinstance(self.policy.action_space, spaces.Discrete):
            ranked = _likeliest(own.cpu().numpy(), distribution.distribution.logits.cpu().numpy(), masks, count)
            drawn = list(th.as_tensor(ranked, device=own.device))
        else:
            drawn = [own, *(self._sample(distribution) for _ in range(count - 1))]
        log_probs = np.array([distribution.log_prob(each).cpu().numpy() for each in drawn])
        return Candidates(
            np.array([self._for_the_env(each) for each in drawn]), np.maximum(log_probs[0] - log_probs, 0)
        )

    def _sample(self, distribution: Any) -> th.Tensor:
        with self._own_rng():
            if not isinstance(distribution, StateDependentNoiseDistribution):
                return distribution.sample()
            # With the noise matrix that training left, a state would always get the same action.
            actions = distribution.distribution.sample()
            return actions if distribution.bijector is None else distribution.bijector.forward(actions)

    @contextmanager
    def _own_rng(self) -> Iterator[None]:
        """The env may draw from torch's generator too."""
        state = th.get_rng_state()
        th.default_generator.manual_seed(int(self._rng.integers(2**63)))
        try:
            yield
        finally:
            th.set_rng_state(state)

    def _for_the_env(self, tensor: th.Tensor) -> np.ndarray:
        space = self.policy.action_space
        actions = tensor.cpu().numpy().reshape(-1, *space.shape)
        if not isinstance(space, spaces.Box):
            return actions
        return self.policy.unscale_action(actions) if self.policy.squash_output else actions.clip(space.low, space.high)


def _likeliest(own: np.ndarray, logits: np.ndarray, masks: np.ndarray | None, count: int) -> np.ndarray:
    """``[at most count, batch]``. Where too few actions are allowed, the policy's own fills the gaps."""
    logits, rows = logits.copy(), np.arange(len(own))
    logits[rows, own] = np.inf
    ranked = np.argsort(-logits, axis=1, kind="stable")[:, :count].T.copy()
    if masks is None:
        return ranked
    is_allowed = masks[rows, ranked]
    return np.where(is_allowed, ranked, own)[: max(1, is_allowed.sum(axis=0).max())]
