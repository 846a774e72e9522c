"""What chooses the actions of an exploring branch when the policy does not."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.observations import Observations
from sb3_ttpo.sim.verify import ActionSampler
from sb3_ttpo.strategies.explore.archives import Place

MAX_HOLD = 24
MAX_TRIES = 256  # of one place's actions, where they can be listed
RANDOM_TRIES = 8  # where they can't


class Actors:
    """Makes functions for ``Restart(act=...)``."""

    def __init__(self, space: spaces.Space, rng: np.random.Generator):
        self._space, self._rng = space, rng
        self._sampler = ActionSampler(space, seed=int(rng.integers(2**31)))

    def holding(self) -> Any:
        """Random actions, each held for a while: new ones at every step mostly cancel out. Each branch has its pace."""
        action, held_mask, chance = None, None, MAX_HOLD ** -np.sqrt(self._rng.random())

        def act(observation: Observations, mask: np.ndarray | None) -> Any:
            nonlocal action, held_mask
            if action is None or self._rng.random() < chance or (mask is not None and (mask < held_mask).any()):
                action, held_mask = self._sampler.draw(mask), mask
                if isinstance(space := self._space, spaces.Box):  # Full force gets furthest, so a third lie at a bound.
                    middle = space.low / 2 + space.high / 2
                    action = np.clip(middle + 1.5 * (action - middle), space.low, space.high)
            return action

        return act

    def untried(self, place: Place) -> Any:
        """One action that has not been tried in this place."""

        def act(observation: Observations, mask: np.ndarray | None) -> Any:
            place.untried = place.untried or self._list_actions(mask)
            action = place.untried.pop()
            # The place may since have got another state, with another mask.
            return action if action is not None and (mask is None or mask[action]) else self._sampler.draw(mask)

        return act

    def random(self, mask: np.ndarray | None) -> Any:
        return self._sampler.draw(mask)

    def _list_actions(self, mask: np.ndarray | None) -> list[Any]:
        if not isinstance(self._space, spaces.Discrete):
            return [None] * RANDOM_TRIES
        allowed = np.arange(self._space.n) if mask is None else np.flatnonzero(mask)
        return self._rng.permutation(allowed)[:MAX_TRIES].tolist() or [None]

    def replaying(self, actions: np.ndarray) -> Any:
        """These actions in turn. Luck may lead to a state that forbids one, and a random one then takes its place."""
        remaining = iter(actions)

        def act(observation: Observations, mask: np.ndarray | None) -> Any:
            action = next(remaining)
            return action if self._is_allowed(action, mask) else self._sampler.draw(mask)

        return act

    def _is_allowed(self, action: Any, mask: np.ndarray | None) -> bool:
        if mask is None:
            return True
        choices = np.ravel(action).astype(int)
        sizes = np.ravel(getattr(self._space, "nvec", np.full(len(choices), 2)))
        return bool(np.ravel(mask)[np.cumsum(sizes) - sizes + choices].all())
