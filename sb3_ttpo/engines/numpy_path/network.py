"""SB3's two MLPs and their gradients, on one flat float32 vector that the torch parameters are views of."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn


def trained_parameters(policy: ActorCriticPolicy) -> list[Any]:
    """The parameters that the fast path knows how to train."""
    hidden = [*list(policy.mlp_extractor.policy_net)[::2], *list(policy.mlp_extractor.value_net)[::2]]
    linears = [*hidden, policy.action_net, policy.value_net]
    parameters = [parameter for linear in linears for parameter in (linear.weight, linear.bias)]
    return [*parameters, policy.log_std] if hasattr(policy, "log_std") else parameters


class FlatParameters:
    """Moves torch parameters into one vector, and keeps a gradient vector of the same layout."""

    def __init__(self, size: int):
        self.values = np.zeros(size, dtype=np.float32)
        self.gradient = np.zeros(size, dtype=np.float32)
        self.places: list[tuple[nn.Parameter, slice]] = []

    def adopt(self, parameters: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Place parameters of one shape side by side. Returns their values and gradients, stacked."""
        first = stop = self.places[-1][1].stop if self.places else 0
        for parameter in parameters:
            start, stop = stop, stop + parameter.numel()
            self.places.append((parameter, slice(start, stop)))
            parameter.data = tensor_view(self.values, slice(start, stop), parameter).copy_(parameter.detach())
        shape = (len(parameters), *parameters[0].shape)
        return self.values[first:stop].reshape(shape), self.gradient[first:stop].reshape(shape)


def tensor_view(vector: np.ndarray, place: slice, like: th.Tensor) -> th.Tensor:
    """A tensor on part of a vector. Its storage is that part alone, so saving it saves nothing more."""
    return th.from_numpy(vector[place].reshape(like.shape))


class _Linear:
    """One or several ``nn.Linear`` of one shape, applied in one call. Arrays are ``[stack, batch, features]``."""

    def __init__(self, flat: FlatParameters, linears: Sequence[Any]):
        self.weight, self.weight_gradient = flat.adopt([linear.weight for linear in linears])
        bias, bias_gradient = flat.adopt([linear.bias for linear in linears])
        self.transposed = self.weight.transpose(0, 2, 1)
        self.bias, self.bias_gradient = bias[:, None], bias_gradient[:, None]

    def forward(self, inputs: np.ndarray) -> np.ndarray:
        outputs = inputs @ self.transposed
        outputs += self.bias
        return outputs

    def store_gradients(self, inputs: np.ndarray, d_outputs: np.ndarray, ones: np.ndarray) -> None:
        np.matmul(d_outputs.transpose(0, 2, 1), inputs, out=self.weight_gradient)
        np.matmul(ones, d_outputs, out=self.bias_gradient)  # several times quicker than sum()


class _Head:
    """An output layer. Arrays are ``[batch, features]``."""

    def __init__(self, flat: FlatParameters, linear: Any):
        (self.weight,), (self.weight_gradient,) = flat.adopt([linear.weight])
        (self.bias,), (self.bias_gradient,) = flat.adopt([linear.bias])
        self.transposed = self.weight.T

    def forward(self, inputs: np.ndarray) -> np.ndarray:
        outputs = inputs.dot(self.transposed)
        outputs += self.bias
        return outputs

    def backward(self, inputs: np.ndarray, d_outputs: np.ndarray, ones: np.ndarray, d_inputs: np.ndarray) -> None:
        d_outputs.T.dot(inputs, out=self.weight_gradient)
        ones[0].dot(d_outputs, out=self.bias_gradient)
        d_outputs.dot(self.weight, out=d_inputs)


class _Tower:
    """Hidden layers: the actor's, the critic's, or both stacked when they have the same shapes."""

    def __init__(self, flat: FlatParameters, nets: Sequence[Any]):
        layers = list(zip(*nets, strict=True))
        self.linears = [_Linear(flat, linears) for linears in layers[::2]]
        self.is_tanh = [isinstance(activations[0], nn.Tanh) for activations in layers[1::2]]

    def forward(self, features: np.ndarray) -> list[np.ndarray]:
        """The input and each layer's output."""
        activations = [features[None]]
        for linear, is_tanh in zip(self.linears, self.is_tanh, strict=True):
            hidden = linear.forward(activations[-1])
            activations.append(np.tanh(hidden, out=hidden) if is_tanh else np.maximum(hidden, 0, out=hidden))
        return activations

    def backward(self, activations: list[np.ndarray], d_hidden: np.ndarray, ones: np.ndarray) -> None:
        """Overwrites the activations."""
        for depth in reversed(range(len(self.linears))):
            hidden, linear = activations[depth + 1], self.linears[depth]
            if self.is_tanh[depth]:
                hidden *= hidden
                d_hidden *= np.subtract(1, hidden, out=hidden)
            else:
                d_hidden *= hidden > 0
            linear.store_gradients(activations[depth], d_hidden, ones)
            if depth:
                d_hidden = d_hidden @ linear.weight


class _SingleRow:
    """The forward pass for one observation, where NumPy's overhead per call is nearly all of the cost.

    It is laid out once as a list of calls that write to fixed arrays.
    """

    def __init__(self, n_features: int, towers: list[_Tower], heads: list[_Head]):
        self._input = np.zeros(n_features, dtype=np.float32)
        self._calls: list[Any] = []
        latents: list[np.ndarray] = []
        for tower in towers:
            rows = [self._input]
            for linear, is_tanh in zip(tower.linears, tower.is_tanh, strict=True):
                stack, width, _ = linear.weight.shape
                hidden = self._add_layer(list(linear.weight.reshape(len(rows), -1, len(rows[0]))), rows)
                self._calls.append(partial(np.add, hidden, linear.bias.ravel(), hidden))
                relu = partial(np.maximum, hidden, np.zeros_like(hidden), out=hidden)
                self._calls.append(partial(np.tanh, hidden, hidden) if is_tanh else relu)
                rows = list(hidden.reshape(stack, width))
            latents += rows
        self._output = self._add_layer([head.weight for head in heads], latents)
        for head, part in zip(heads, (self._output[:-1], self._output[-1:]), strict=True):
            self._calls.append(partial(np.add, part, head.bias, part))

    def _add_layer(self, weights: list[np.ndarray], inputs: list[np.ndarray]) -> np.ndarray:
        """Each weight times its input, end to end in one array."""
        ends = np.cumsum([len(weight) for weight in weights])
        output = np.zeros(ends[-1], dtype=np.float32)
        for weight, row, part in zip(weights, inputs, np.split(output, ends[:-1]), strict=True):
            self._calls.append(partial(weight.dot, row, part))
        return output

    def forward(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._input[...] = features
        for call in self._calls:
            call()
        output = self._output.copy()
        return output[None, :-1], output[-1:]


class Network:
    """The forward and backward pass of a standard ``MlpPolicy``. Building it moves the policy's parameters."""

    def __init__(self, policy: ActorCriticPolicy):
        self.flat = FlatParameters(sum(parameter.numel() for parameter in trained_parameters(policy)))
        actor, critic = policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net
        stacks = [[actor, critic]] if len(actor) and _shapes(actor) == _shapes(critic) else [[actor], [critic]]
        self._towers = [_Tower(self.flat, nets) for nets in stacks]
        self._action_head = _Head(self.flat, policy.action_net)
        self._value_head = _Head(self.flat, policy.value_net)
        self._single_row = _SingleRow(policy.features_dim, self._towers, [self._action_head, self._value_head])
        self._activations: list[list[np.ndarray]] = []
        self._ones = np.ones((1, 0), dtype=np.float32)

    def forward(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From ``[batch, features]`` to the action head's ``[batch, outputs]`` and the ``[batch]`` values."""
        self._activations = activations = [tower.forward(features) for tower in self._towers]
        # The actor is first and the critic last, whether they share a tower or not.
        outputs = self._action_head.forward(activations[0][-1][0])
        return outputs, self._value_head.forward(activations[-1][-1][-1]).ravel()

    def predict(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``forward``, when no ``backward`` follows."""
        return self._single_row.forward(features) if len(features) == 1 else self.forward(features)

    def backward(self, d_outputs: np.ndarray, d_values: np.ndarray) -> None:
        """Write the gradient, given the loss's derivatives by the results of the last ``forward``."""
        if self._ones.shape[1] != len(d_values):
            self._ones = np.ones((1, len(d_values)), dtype=np.float32)
        latents = [activations[-1] for activations in self._activations]
        d_latents = [np.empty(latent.shape, dtype=np.float32) for latent in latents]
        self._action_head.backward(latents[0][0], d_outputs, self._ones, d_latents[0][0])
        self._value_head.backward(latents[-1][-1], d_values[:, None], self._ones, d_latents[-1][-1])
        for tower, activations, d_latent in zip(self._towers, self._activations, d_latents, strict=True):
            tower.backward(activations, d_latent, self._ones)


def _shapes(net: nn.Sequential) -> list[object]:
    return [layer.weight.shape if isinstance(layer, nn.Linear) else type(layer) for layer in net]
