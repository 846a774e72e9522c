"""When the fast path computes exactly what torch would, and is quicker. Anything unknown goes to torch."""

from typing import Any

import torch as th
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor
from torch import nn

from sb3_ttpo.compat import has_hooks, is_stock
from sb3_ttpo.engines.numpy_path.distributions import distributions
from sb3_ttpo.engines.numpy_path.network import trained_parameters

# Where torch on two threads caught up: parameters times minibatch size, and parameters alone. The limits ignore the
# thread count, so that a script takes the same path on every machine.
WIDE_WORK = 120_000_000
WIDE_PARAMETERS = 1_500_000

# A subclass of the model may name a policy or a buffer of its own.
_LIBRARIES, _BUFFERS = ("stable_baselines3.", "sb3_contrib."), ("sb3_ttpo.buffers", "sb3_ttpo.maskable")
_PLAIN_ADAM = ("weight_decay", "amsgrad", "maximize", "capturable", "differentiable", "fused")


def why_not_fast(model: Any, fast_mlp: bool | str = "auto") -> str | None:
    """Why this model must run in torch, or None if it need not.

    :param model: a set-up ``TTPO``
    :param fast_mlp: True accepts a network for which torch is likely faster
    """
    policy = model.policy
    if model.device.type != "cpu":
        return f"the device is {model.device}, not the CPU"
    if model.use_sde:
        return "it uses gSDE"
    if not is_stock(policy, model.policy_aliases["MlpPolicy"]) or not type(policy).__module__.startswith(_LIBRARIES):
        return f"the policy ({type(policy).__name__}) is not SB3's unchanged MlpPolicy"
    if (
        not is_stock(model.rollout_buffer, model.tree_buffer_class)
        or type(model.rollout_buffer).__module__ not in _BUFFERS
    ):
        return f"the rollout buffer ({type(model.rollout_buffer).__name__}) is customised"
    reason = _custom_layers(policy) or _custom_parameters(policy) or _custom_optimizer(policy)
    if reason is None and has_hooks(policy, policy.optimizer):
        return "a hook is registered on the policy, a parameter or the optimiser"
    if reason is None and fast_mlp is not True:
        return _too_wide(policy, min(model.batch_size, model.n_steps * model.n_envs))
    return reason


def _custom_layers(policy: ActorCriticPolicy) -> str | None:
    for extractor in (policy.features_extractor, policy.pi_features_extractor, policy.vf_features_extractor):
        if not is_stock(extractor, FlattenExtractor) or not is_stock(extractor.flatten, nn.Flatten):
            return f"the features extractor is {type(extractor).__name__}, not an unchanged FlattenExtractor"
    if not is_stock(policy.action_dist, *distributions()):
        return f"the action distribution ({type(policy.action_dist).__name__}) is customised"
    if not is_stock(policy.mlp_extractor, MlpExtractor):
        return f"the mlp_extractor ({type(policy.mlp_extractor).__name__}) is customised"
    linears: list[Any] = [policy.action_net, policy.value_net]
    for net in (policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net):
        layers = list(net) if is_stock(net, nn.Sequential) else [net]
        if len(layers) % 2:
            return "the hidden layers are not pairs of Linear and activation"
        linears += layers[::2]
        for activation in layers[1::2]:
            if not is_stock(activation, nn.Tanh, nn.ReLU):
                return f"the activation is {type(activation).__name__}, not Tanh or ReLU"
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
        if parameter.dtype != th.float32 or not parameter.is_cpu or parameter.is_shared():
            return f"the parameter {name} is not float32 in this process's own CPU memory"
    if th.get_default_dtype() != th.float32 or th.is_autocast_enabled("cpu"):
        return "torch is set to compute in another type than float32"
    return None


def _custom_optimizer(policy: ActorCriticPolicy) -> str | None:
    optimizer = policy.optimizer
    if not is_stock(optimizer, th.optim.Adam):
        return f"the optimiser ({type(optimizer).__name__}) is not an unchanged Adam"
    group, *other_groups = optimizer.param_groups
    if other_groups or sorted(map(id, group["params"])) != sorted(map(id, policy.parameters())):
        return "the optimiser does not hold the policy's parameters in one group"
    for option in _PLAIN_ADAM:
        if group.get(option):
            return f"the optimiser sets {option}={group[option]}"
    if len({float(optimizer.state.get(parameter, {}).get("step", 0)) for parameter in group["params"]}) > 1:
        return "the optimiser has taken more steps on some parameters than on others, as after freezing some"
    return None


def _too_wide(policy: ActorCriticPolicy, batch_size: int) -> str | None:
    size = sum(parameter.numel() for parameter in policy.parameters())
    if size > WIDE_PARAMETERS or size * batch_size > WIDE_WORK:
        return f"the network is so wide that torch is faster ({size:,} parameters, minibatches of {batch_size})"
    return None
