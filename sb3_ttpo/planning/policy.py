"""What a planner asks of a model, for a whole batch of states at once.

``memory`` is None, or for a recurrent policy its state before the observations, as `PolicyState` lays it out.
"""

from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_ttpo.engines.compiled.network import DISTRIBUTIONS
from sb3_ttpo.observations import Observations, count_of
from sb3_ttpo.sim.objects.rngs import read_rngs, reseed, torch_rngs, write_rngs


class PlanningPolicy:
    """:param model: a PPO, a MaskablePPO, a RecurrentPPO, or one of ours"""

    def __init__(self, model: Any, rng: np.random.Generator):
        self.policy, self._rng = model.policy, rng
        self.is_maskable = hasattr(self.policy.action_dist, "apply_masking")
        self._lstm = getattr(self.policy, "lstm_actor", None)

    def first_memory(self, rows: int) -> Any:
        lstm = self._lstm
        return None if lstm is None else np.zeros((rows, 2, 2, lstm.num_layers, lstm.hidden_size), np.float32)

    def _inputs(self, observations: Observations, memory: Any, network: str | None = None) -> tuple[Any, ...]:
        tensors = self.policy.obs_to_tensor(observations)[0]
        if memory is None:
            return (tensors,)
        from sb3_ttpo.recurrent.torch_path import policy_inputs

        states, starts = policy_inputs(self.policy, memory)
        return tensors, states if network is None else getattr(states, network), starts

    @th.no_grad()
    def remember(self, observations: Observations, memory: Any) -> Any:
        """The memory after these observations."""
        if memory is None:
            return None
        from sb3_ttpo.recurrent.torch_path import to_memory

        return to_memory(self.policy(*self._inputs(observations, memory), deterministic=True)[3])

    @th.no_grad()
    def values(self, observations: Observations, memory: Any) -> np.ndarray:
        return self.policy.predict_values(*self._inputs(observations, memory, "vf")).cpu().numpy().ravel()

    @th.no_grad()
    def _distribution(self, observations: Observations, masks: Any, memory: Any) -> Any:
        masking = {"action_masks": masks} if self.is_maskable else {}
        found = self.policy.get_distribution(*self._inputs(observations, memory, "pi"), **masking)
        return found if memory is None else found[0]

    def actions(
        self, observations: Observations, masks: Any, memory: Any, deterministic: bool, futures: Any = None
    ) -> np.ndarray:
        """:param futures: rows with the same number here are sampled with the same noise"""
        distribution = self._distribution(observations, masks, memory)
        futures = np.arange(count_of(observations)) if futures is None else futures
        return self._for_the_env(distribution.mode() if deterministic else self._sample(distribution, futures))

    def candidates(self, observations: Observations, masks: Any, memory: Any, deterministic: bool, count: int) -> Any:
        """``[candidates, batch, ...]``: the policy's own action, and then others that it finds likely."""
        distribution, rows = self._distribution(observations, masks, memory), np.arange(count_of(observations))
        own = self._for_the_env(distribution.mode() if deterministic else self._sample(distribution, rows))
        if isinstance(self.policy.action_space, spaces.Discrete):
            return _likeliest(own, distribution.distribution.logits.cpu().numpy(), masks, count)
        return np.array([own, *(self._for_the_env(self._sample(distribution, rows)) for _ in range(count - 1))])

    def _sample(self, distribution: Any, futures: np.ndarray) -> th.Tensor:
        """The noise is NumPy's, so it is the same on every device, and the env's draws from torch don't move."""
        if type(distribution).__name__ not in DISTRIBUTIONS:
            states = read_rngs(torch_rngs())
            try:
                reseed(torch_rngs(), int(self._rng.integers(2**31)))
                return distribution.sample()
            finally:
                write_rngs(states)

        def noise(draw: Any, like: th.Tensor) -> th.Tensor:
            return th.from_numpy(draw(size=(futures.max() + 1, like.shape[1]))[futures]).float().to(like.device)

        inner = getattr(distribution, "distributions", None) or distribution.distribution
        if isinstance(inner, th.distributions.Bernoulli):
            return (noise(self._rng.random, inner.probs) < inner.probs).float()
        if isinstance(inner, th.distributions.Normal):  # gSDE's own matrix would always give a state the same action.
            actions = inner.loc + inner.scale * noise(self._rng.standard_normal, inner.loc)
            return (
                actions if getattr(distribution, "bijector", None) is None else distribution.bijector.forward(actions)
            )
        parts = inner if isinstance(inner, list) else [inner]
        return th.stack([(part.logits + noise(self._rng.gumbel, part.logits)).argmax(dim=1) for part in parts], dim=1)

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
