"""When the fast path computes exactly what torch would, and is quicker. Anything unknown goes to torch."""

import math
import os
from collections.abc import Container
from typing import Any

import torch as th
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, MlpExtractor
from torch import nn

from sb3_ttpo.compat import autocasts_on_cpu, has_hooks, is_stock
from sb3_ttpo.engines.compiled.moments import OPTIMIZERS
from sb3_ttpo.engines.compiled.network import ACTIVATIONS, DISTRIBUTIONS, lstms_of, trained_parameters

# Where torch on two threads caught up: parameters times minibatch size, and parameters alone. The limits ignore the
# thread count, so that a script takes the same path on every machine.
WIDE_WORK = 120_000_000
WIDE_PARAMETERS = 1_500_000

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")
_POLICIES = {
    "ActorCriticPolicy",
    "MultiInputActorCriticPolicy",
    "MaskableActorCriticPolicy",
    "MaskableMultiInputActorCriticPolicy",
    "RecurrentActorCriticPolicy",
    "RecurrentMultiInputActorCriticPolicy",
}
_BUFFERS = ("sb3_ttpo.buffers", "sb3_ttpo.maskable", "sb3_ttpo.recurrent.buffers")
_ACTIVATION_DEFAULTS = {"alpha": 1.0, "negative_slope": 0.01, "approximate": "none"}
_LSTM_OPTIONS = ("batch_first", "dropout", "bidirectional", "proj_size")
_OPTIMIZER_OPTIONS = ("amsgrad", "maximize", "capturable", "differentiable", "fused", "momentum", "centered")


def why_not_fast(model: Any, fast_mlp: bool | str = "auto") -> str | None:
    """Why this model must run in torch, or None if it need not.

    :param model: a set-up ``TTPO``
    :param fast_mlp: True accepts a network for which torch is likely faster
    """
    if model.device.type != "cpu":
        return f"the device is {model.device}, not the CPU"
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "NUMBA_DISABLE_JIT is set"
    reason = _custom_model(model) or _custom_memory(model.policy)
    return reason or (None if fast_mlp is True else _too_wide(model))


def _is_one_of(obj: object, names: Container[str]) -> bool:
    """Whether it is an unchanged instance of one of these classes of SB3 or sb3-contrib."""
    return type(obj).__name__ in names and type(obj).__module__.startswith(_LIBRARIES) and is_stock(obj, type(obj))


def _custom_model(model: Any) -> str | None:
    policy, buffer = model.policy, model.rollout_buffer
    if not _is_one_of(policy, _POLICIES):
        return f"the policy ({type(policy).__name__}) is not SB3's unchanged MlpPolicy or MultiInputPolicy"
    if type(buffer).__module__ not in _BUFFERS or not is_stock(
        buffer, model.tree_buffer_class, model.dict_tree_buffer_class
    ):
        return f"the rollout buffer ({type(buffer).__name__}) is customised"
    reason = (
        _custom_features(policy) or _custom_layers(policy) or _custom_parameters(policy) or _custom_optimizer(policy)
    )
    if reason is None and has_hooks(policy, policy.optimizer):
        return "a hook is registered on the policy, a parameter or the optimiser"
    return reason


def _custom_features(policy: Any) -> str | None:
    for extractor in (policy.features_extractor, policy.pi_features_extractor, policy.vf_features_extractor):
        if not is_stock(extractor, FlattenExtractor, CombinedExtractor):
            return f"the features extractor is {type(extractor).__name__}, not an unchanged one that only flattens"
        for part in extractor.extractors.values() if isinstance(extractor, CombinedExtractor) else [extractor.flatten]:
            if not is_stock(part, nn.Flatten):
                return f"the features extractor holds a {type(part).__name__}, and does not only flatten"
    return None


def _custom_layers(policy: ActorCriticPolicy) -> str | None:
    distribution = policy.action_dist
    is_usual = not getattr(distribution, "learn_features", False) and getattr(distribution, "epsilon", 1e-6) == 1e-6
    if not (_is_one_of(distribution, DISTRIBUTIONS) and is_usual):
        return f"the action distribution ({type(distribution).__name__}) is customised"
    if not is_stock(policy.mlp_extractor, MlpExtractor):
        return f"the mlp_extractor ({type(policy.mlp_extractor).__name__}) is customised"
    for lstm in lstms_of(policy):
        is_alike = repr(lstm) == repr(policy.lstm_actor)
        if not (is_stock(lstm, nn.LSTM) and lstm.bias and is_alike) or any(
            getattr(lstm, name) for name in _LSTM_OPTIONS
        ):
            return f"the LSTM is customised: {lstm}"
    linears: list[Any] = [policy.action_net, policy.value_net, *filter(None, [getattr(policy, "critic", None)])]
    for net in (policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net):
        layers = list(net) if is_stock(net, nn.Sequential) else [net]
        if len(layers) % 2:
            return "the hidden layers are not pairs of Linear and activation"
        linears += layers[::2]
        for activation in layers[1::2]:
            is_usual = all(getattr(activation, name, usual) == usual for name, usual in _ACTIVATION_DEFAULTS.items())
            if not (is_stock(activation, *ACTIVATIONS) and is_usual):
                names = ", ".join(cls.__name__ for cls in ACTIVATIONS)
                return f"the activation is {activation}, not one of {names} with its default settings"
    for linear in linears:
        if not is_stock(linear, nn.Linear) or linear.bias is None:
            return f"a layer ({type(linear).__name__}) is not a plain Linear with a bias"
    return None


def _custom_parameters(policy: ActorCriticPolicy) -> str | None:
    named = list(policy.named_parameters())
    if sorted(id(parameter) for _, parameter in named) != sorted(map(id, trained_parameters(policy))):
        return "the policy has extra, shared or computed parameters"
    for name, parameter in named:
        if not parameter.requires_grad:
            return f"the parameter {name} is frozen"
    return None


def _custom_memory(policy: ActorCriticPolicy) -> str | None:
    for name, parameter in policy.named_parameters():
        if parameter.dtype != th.float32 or not parameter.is_cpu or parameter.is_shared():
            return f"the parameter {name} is not float32 in this process's own CPU memory"
    if th.get_default_dtype() != th.float32 or autocasts_on_cpu():
        return "torch is set to compute in another type than float32"
    return None


def _custom_optimizer(policy: ActorCriticPolicy) -> str | None:
    optimizer = policy.optimizer
    if not is_stock(optimizer, *OPTIMIZERS):
        return f"the optimiser ({type(optimizer).__name__}) is not an unchanged Adam, AdamW or RMSprop"
    group, *other_groups = optimizer.param_groups
    if other_groups or sorted(map(id, group["params"])) != sorted(map(id, policy.parameters())):
        return "the optimiser does not hold the policy's parameters in one group"
    for option in _OPTIMIZER_OPTIONS:
        if group.get(option):
            return f"the optimiser sets {option}={group[option]}"
    if len({float(optimizer.state.get(parameter, {}).get("step", 0)) for parameter in group["params"]}) > 1:
        return "the optimiser has taken more steps on some parameters than on others, as after freezing some"
    return None


def _too_wide(model: Any) -> str | None:
    size = sum(parameter.numel() for parameter in model.policy.parameters())
    batch_size = min(model.batch_size or math.inf, model.n_steps * model.n_envs)
    # An LSTM takes a minibatch step by step, so torch gains nothing by a large one.
    if size > WIDE_PARAMETERS or (size * batch_size > WIDE_WORK and not lstms_of(model.policy)):
        return f"the network is so wide that torch is faster ({size:,} parameters, minibatches of {batch_size})"
    return None
