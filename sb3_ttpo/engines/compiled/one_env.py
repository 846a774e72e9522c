"""Acting for a single env, into arrays that are made once for the rollout."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ttpo.engines.base import Act
from sb3_ttpo.engines.compiled.features import Encoder
from sb3_ttpo.engines.compiled.network import Network
from sb3_ttpo.engines.compiled.noise import RolloutNoise

_NO_MASKS = np.zeros((0, 0), bool)


class OneEnvActor:
    """:param space: of actions, ``Discrete`` or a float32 vector"""

    def __init__(self, network: Network, kernels: Any, encode: Encoder, noise: RolloutNoise, space: Any, steps: int):
        parameters, _, layers, head, work = network.with_room_for(1)
        self._act = partial(kernels.act, parameters, layers, head, work)
        self._clip, self._encode, self._draw = kernels.clip, encode, noise.begin(steps)
        self.end_rollout = noise.end
        is_box = isinstance(space, spaces.Box)
        self._bounds = np.array([space.low, space.high]) if is_box else None
        self._actions = np.empty((steps, 1, *(space.shape or (1,))), np.float32)
        self.for_the_env = np.empty((steps, 1, *space.shape), np.float32 if is_box else np.int64)
        self._out = np.empty((steps, 3, 1), np.float32)
        self.values = self._out[:, 2]

    def act(self, observations: np.ndarray, row: int) -> tuple[float, np.ndarray]:
        """Returns the value, and the action as the env takes it."""
        actions, out, for_the_env = self._actions[row], self._out[row], self.for_the_env[row]
        self._act(self._encode(observations), _NO_MASKS, self._draw(), actions, out)
        if self._bounds is None:
            for_the_env[0] = actions.item()
        else:
            self._clip(actions, self._bounds, for_the_env)
        return out.item(2), for_the_env

    def last_act(self) -> Act:
        """As `CompiledEngine.act` would have given it."""
        actions = self._actions[-1].astype(self.for_the_env.dtype)
        return Act(actions.reshape(self.for_the_env.shape[1:]), self.values[-1], (actions, self._out[-1, 0], None))

    def store(self, buffer: Any, rows: slice) -> None:
        buffer.actions[rows], buffer.log_probs[rows] = self._actions[rows], self._out[rows, 0]
        buffer.values[rows] = self.values[rows]
