"""``predict`` for the commonest policies, in NumPy on the policy's own memory. It needs no compiling."""

import math
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from torch import nn

from sb3_ttpo.engines.compiled import layout
from sb3_ttpo.engines.compiled.features import Encoder
from sb3_ttpo.engines.compiled.noise import noise_source

_ACTIVATIONS: dict[type, Any] = {nn.Tanh: np.tanh, nn.ReLU: lambda x: np.maximum(x, 0)}
_METHODS = frozenset(("predict", "_predict", "get_distribution", "obs_to_tensor", "extract_features"))


class Predictor:
    """Answers for one observation. It draws from torch's generator what the policy would."""

    def __init__(self, policy: Any, head: np.ndarray, encode: Encoder):
        self._policy, self._encode, self._space = policy, encode, policy.action_space
        tower, seen = list(policy.mlp_extractor.policy_net), policy.observation_space
        self._activations = [_ACTIVATIONS.get(type(each)) for each in tower[1::2]]
        self._layers = [(each.weight.detach().numpy(), each.bias.detach().numpy()) for each in tower[::2]]
        self._weight, self._bias = (each.detach().numpy() for each in policy.action_net.parameters())
        self._is_box = head[layout.KIND] == layout.GAUSSIAN
        self._log_std = policy.log_std.detach().numpy() if self._is_box else None
        is_plain = isinstance(seen, spaces.Discrete) or (isinstance(seen, spaces.Box) and len(seen.shape) < 3)
        is_served = is_plain and all(self._activations) and (self._is_box or isinstance(self._space, spaces.Discrete))
        self._shape = seen.shape
        self._draw = noise_source(policy.action_dist, head, 1) if is_served else None

    def __call__(self, observation: Any, deterministic: bool) -> np.ndarray | None:
        """None where the policy must be asked, which also has the messages for bad input."""
        shape = getattr(observation, "shape", () if type(observation) is int else None)
        if self._draw is None or shape not in (self._shape, (1, *self._shape)) or isinstance(observation, th.Tensor):
            return None
        if not _METHODS.isdisjoint(vars(self._policy)):
            return None
        hidden = self._encode(np.asarray(observation).reshape(1, -1))[0]
        for (weight, bias), activation in zip(self._layers, self._activations, strict=True):
            hidden = activation(weight @ hidden + bias)  # type: ignore[misc]
        out = self._weight @ hidden + self._bias
        if not math.isfinite(sum(out.tolist())):
            return None
        if self._is_box:
            out = out if deterministic else out + np.exp(self._log_std) * self._draw()  # type: ignore[arg-type]
            action = np.minimum(np.maximum(out.reshape(self._space.shape), self._space.low), self._space.high)
        else:
            action = np.array((out if deterministic else out - np.log(self._draw())).argmax())
        return action if shape == self._shape else action[None]
