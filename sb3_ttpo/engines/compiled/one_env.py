"""Acting for a single env, into arrays that are made once for the rollout."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.engines.base import Act
from sb3_ttpo.engines.compiled.network import NO_MASKS, Network, kernels
from sb3_ttpo.engines.compiled.noise import RolloutNoise


class OneEnvActor:
    """For observations that are vectors.

    :param space: of actions, ``Discrete`` or a float32 vector
    """

    def __init__(self, network: Network, noise: RolloutNoise, space: Any, steps: int):
        parameters, _, layers, head, work = network.with_room_for(1)
        self._network, self._draw, self.end_rollout = network, noise.begin(steps), noise.end
        self._is_box = isinstance(space, spaces.Box)
        self._actions = np.empty((steps, 1, *(space.shape or (1,))), np.float32)
        self.for_the_env = np.empty((steps, 1, *space.shape), np.float32 if self._is_box else np.int64)
        self._out = np.empty((steps, 3, 1), np.float32)
        self.values, self._features = self._out[:, 2], np.empty((1, network.features), np.float32)
        bounds = np.array([space.low, space.high] if self._is_box else [[], []], np.float32)
        results = self._actions, self._out, bounds, self.for_the_env if self._is_box else self._actions
        self._act = partial(kernels("acting").act_in_row, parameters, layers, head, work, *results)

    def act(self, observations: np.ndarray, row: int, masks: np.ndarray | None) -> float:
        """Returns the value. The action is then in that row of `for_the_env`."""
        self._features[...] = observations
        allowed = NO_MASKS if masks is None else self._network.masks(masks, 1)
        value = self._act(row, self._features, allowed, self._draw())
        if not self._is_box:
            self.for_the_env[row] = self._actions.item(row)
        return value

    def last_act(self, masks: np.ndarray | None) -> Act:
        """As `CompiledEngine.act` would have given it."""
        actions = self._actions[-1].astype(self.for_the_env.dtype)
        return Act(actions.reshape(self.for_the_env.shape[1:]), self.values[-1], (actions, self._out[-1, 0], masks))

    def store(self, buffer: Any, rows: slice) -> None:
        buffer.actions[rows], buffer.log_probs[rows] = self._actions[rows], self._out[rows, 0]
        buffer.values[rows] = self.values[rows]
