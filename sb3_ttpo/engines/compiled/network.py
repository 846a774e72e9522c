"""A policy as the kernels see it. Its torch parameters become views of one vector, so there is only one model."""

from importlib import import_module
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

from sb3_ttpo.engines.compiled import layout

ACTIVATIONS: dict[type, int] = {
    nn.Tanh: layout.TANH,
    nn.ReLU: layout.RELU,
    nn.LeakyReLU: layout.LEAKY_RELU,
    nn.ELU: layout.ELU,
    nn.SiLU: layout.SILU,
    nn.GELU: layout.GELU,
}
# By name, since sb3-contrib need not be installed.
DISTRIBUTIONS = {
    "DiagGaussianDistribution": layout.GAUSSIAN,
    "StateDependentNoiseDistribution": layout.STATE_DEPENDENT,
    "CategoricalDistribution": layout.CATEGORICAL,
    "MultiCategoricalDistribution": layout.CATEGORICAL,
    "BernoulliDistribution": layout.BERNOULLI,
    "MaskableCategoricalDistribution": layout.CATEGORICAL,
    "MaskableMultiCategoricalDistribution": layout.CATEGORICAL,
    "MaskableBernoulliDistribution": layout.CATEGORICAL,  # It has two logits for each bit.
}
NO_MASKS = np.zeros((0, 0), bool)


def kernels(name: str) -> Any:
    return import_module(f"sb3_ttpo.engines.compiled.kernels.{name}")


class Model(NamedTuple):
    """`layout` explains the last three."""

    parameters: np.ndarray
    gradient: np.ndarray
    layers: np.ndarray
    head: np.ndarray
    work: np.ndarray


def _towers(policy: Any) -> list[list[Any]]:
    """The actor's modules and the critic's. Each Linear but the last has its activation, or None, after it."""
    in_place_of_lstm = [policy.critic, None] if getattr(policy, "critic", None) else []
    return [
        [*policy.mlp_extractor.policy_net, policy.action_net],
        [*in_place_of_lstm, *policy.mlp_extractor.value_net, policy.value_net],
    ]


def lstms_of(policy: Any) -> list[Any]:
    """The actor's and the critic's, as far as it has them."""
    return [lstm for name in ("lstm_actor", "lstm_critic") if (lstm := getattr(policy, name, None)) is not None]


def trained_parameters(policy: Any) -> list[Any]:
    """The parameters that the fast path knows how to train, in the order of its vector."""
    parameters = [each for lstm in lstms_of(policy) for layer in lstm.all_weights for each in layer]
    parameters += [each for tower in _towers(policy) for linear in tower[::2] for each in (linear.weight, linear.bias)]
    return [*parameters, policy.log_std] if hasattr(policy, "log_std") else parameters


def views_of(vector: np.ndarray, parameters: list[Any]) -> list[th.Tensor]:
    """A tensor on each parameter's part of a vector. Its storage is that part alone, so saving it saves no more."""
    parts = np.split(vector, np.cumsum([parameter.numel() for parameter in parameters])[:-1])
    return [th.from_numpy(part.reshape(each.shape)) for part, each in zip(parts, parameters, strict=True)]


def aligned_zeros(size: int) -> np.ndarray:
    """A float32 vector that starts on a cache line, as vector instructions prefer."""
    memory = np.zeros(size + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:size]


class Network:
    """Building it moves the policy's parameters."""

    def __init__(self, policy: Any):
        self.torch_parameters = trained_parameters(policy)
        parameters, gradient = (aligned_zeros(sum(p.numel() for p in self.torch_parameters)) for _ in range(2))
        for parameter, view in zip(self.torch_parameters, views_of(parameters, self.torch_parameters), strict=True):
            parameter.data = view.copy_(parameter.detach())

        sizes = [each.numel() for each in self.torch_parameters]
        self._places = dict(zip(self.torch_parameters, accumulate(sizes, initial=0), strict=False))
        self.features, self._logits = policy.features_dim, policy.action_net.out_features
        self._width, self._rows = self.features, 0
        lstms = [self._describe_lstm(lstm, number) for number, lstm in enumerate(lstms_of(policy))]
        self.cells = np.array([cell for lstm in lstms for cell in lstm], np.int64)
        self.memory_shape = (2, 2, len(lstms[0]), policy.lstm_actor.hidden_size) if lstms else ()
        sources = [lstm[-1][layout.HIDDEN] for lstm in lstms] * (1 + getattr(policy, "shared_lstm", False))
        layers = []
        for tower, source in zip_longest(_towers(policy), sources, fillvalue=0):
            for linear, activation in zip(tower[::2], [*tower[1::2], None], strict=True):  # type: ignore[index]
                kind = layout.IDENTITY if activation is None else ACTIVATIONS[type(activation)]
                layers.append([*self._describe_linear(linear.weight, linear.bias, source), kind])
                source = layers[-1][layout.TARGET]
        head = np.array(_describe_head(policy, self._places.get(getattr(policy, "log_std", None), 0)), np.int64)
        self.model = Model(parameters, gradient, np.array(layers, np.int64), head, np.zeros((3, 0), np.float32))

    def _reserve(self, size: int) -> int:
        """A place in the planes."""
        place = -(-self._width // 16) * 16
        self._width = place + size
        return place

    def _describe_linear(self, weight: Any, bias: Any, source: int) -> list[int]:
        outputs, inputs = weight.shape
        return [self._places[weight], self._places[bias], inputs, outputs, source, self._reserve(outputs)]

    def _describe_lstm(self, lstm: Any, number: int) -> list[list[int]]:
        cells, size, depth = list[list[int]](), lstm.hidden_size, lstm.num_layers
        for level, (weight, own_weight, bias, own_bias) in enumerate(lstm.all_weights):
            gates = self._describe_linear(weight, bias, cells[-1][layout.HIDDEN] if cells else 0)
            own = self._places[own_weight], self._places[own_bias], self._reserve(size), self._reserve(size)
            cells.append([*gates, *own, *(((2 * number + state) * depth + level) * size for state in (0, 1))])
        return cells

    def masks(self, masks: Any, rows: int) -> np.ndarray:
        return NO_MASKS if masks is None else np.array(masks, bool, order="C").reshape(rows, self._logits)

    def with_room_for(self, rows: int) -> Model:
        if rows > self._rows:
            size = -(-self._width // 16) * 16 * rows
            self.model, self._rows = self.model._replace(work=aligned_zeros(3 * size).reshape(3, size)), rows
        return self.model


def _describe_head(policy: Any, log_std_place: int) -> list[int]:
    distribution, outputs = policy.action_dist, policy.action_net.out_features
    kind = DISTRIBUTIONS[type(distribution).__name__]
    sizes = list(np.ravel(getattr(distribution, "action_dims", outputs))) if kind == layout.CATEGORICAL else []
    is_sde = kind == layout.STATE_DEPENDENT
    options = (
        (distribution.bijector is not None, distribution.use_expln, distribution.full_std) if is_sde else (0, 0, 0)
    )
    return [kind, len(policy.mlp_extractor.policy_net) // 2, len(sizes) or outputs, log_std_place, *options, *sizes]
