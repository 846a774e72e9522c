"""What training assumes about the insides of torch and SB3. docs/development.md lists the other such places."""

import ast
import inspect
import textwrap
import zlib
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common import vec_env
from torch import nn
from torch.nn.modules import module as torch_module
from torch.optim import optimizer as torch_optimizer

_MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_PARAMETER_HOOKS = ("_backward_hooks", "_post_accumulate_grad_hooks")
_SB3 = ("stable_baselines3.", "sb3_contrib.")
_LIBRARIES = (*_SB3, "torch.")
_LEAVE_OBSERVATIONS_ALONE = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


def original_observations(normalizer: vec_env.VecNormalize) -> Any:
    """``get_original_obs`` without its deep copy. A step replaces this array, and never writes to it.

    It is None until the first reset or step.
    """
    return vars(normalizer).get("old_obs")


def original_rewards(normalizer: vec_env.VecNormalize) -> np.ndarray:
    """``get_original_reward`` without its copy."""
    return normalizer.old_reward


def seed_next_reset(env: vec_env.VecEnv, index: int, seed: int | None) -> None:
    """``VecEnv.seed`` can only seed all envs, each with the next number."""
    env.unwrapped._seeds[index] = seed


def offers_masks(env: vec_env.VecEnv) -> bool:
    """Before SB3 2.6, the only way to ask is to try, as sb3-contrib then does."""
    if hasattr(vec_env.VecEnv, "has_attr"):
        return env.has_attr("action_masks")
    try:
        return bool(env.get_attr("action_masks"))
    except AttributeError:
        return False


def autocasts_on_cpu() -> bool:
    try:
        return th.is_autocast_enabled("cpu")
    except TypeError:  # before torch 2.4
        return th.is_autocast_cpu_enabled()


def normalizes_last(env: Any) -> bool:
    """Whether the policy sees just what a ``VecNormalize`` gives, with no frame stack or the like above it."""
    while type(env) in _LEAVE_OBSERVATIONS_ALONE:
        env = env.venv
    return isinstance(env, vec_env.VecNormalize)


@cache
def _method_names(cls: type) -> frozenset[str]:
    names = frozenset(name for base in cls.__mro__ for name, value in vars(base).items() if callable(value))
    return names - {"set_attr", "get_attr", "env_method", "reset"}  # A simulator watches these, and no step calls them.


def is_stock(instance: object, *classes: type) -> bool:
    """Is it exactly one of these classes, with no method replaced on the instance or, for SB3's, on the class?"""
    cls: type = type(instance)
    if cls not in classes or not _method_names(cls).isdisjoint(vars(instance)):
        return False
    if not cls.__module__.startswith(_SB3):
        return True
    # A function's globals tell where it was written, even when functools.wraps has copied its name.
    functions = (value for value in vars(cls).values() if isinstance(value, FunctionType))
    return all(function.__globals__["__name__"].startswith(_LIBRARIES) for function in functions)


@cache
def checksum_of(*functions: Any) -> int | None:
    """Of some functions' code, without comments, docstrings and signatures' types. None if it can't be read."""
    statements = []
    for function in functions:
        try:
            definition: Any = ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body[0]
            statements += definition.body[ast.get_docstring(definition) is not None :]
        except (AttributeError, OSError, SyntaxError, TypeError):
            return None
    # Python releases differ in the brackets that `unparse` writes.
    return zlib.crc32("".join(map(ast.unparse, statements)).replace("(", "").replace(")", "").encode())


def has_hooks(policy: nn.Module, optimizer: th.optim.Optimizer) -> bool:
    """Is any hook registered on a module, a parameter or the optimiser, or for all of torch?"""
    return bool(
        any(getattr(torch_module, f"_global{name}") for name in _MODULE_HOOKS)
        or any(getattr(module, name) for module in policy.modules() for name in _MODULE_HOOKS)
        or any(getattr(parameter, name) for parameter in policy.parameters() for name in _PARAMETER_HOOKS)
        or optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or torch_optimizer._global_optimizer_pre_hooks
        or torch_optimizer._global_optimizer_post_hooks
    )


class Fingerprint:
    """Tells in a few microseconds if a network has gained a hook, or had a layer or a parameter's memory replaced.

    Edits in place don't count: they reach the fast path by themselves.
    """

    def __init__(self, network: nn.Module):
        modules = list(network.modules())
        self._children: list[dict] = [module._modules for module in modules if module._modules]
        self._holders: list[dict] = [module._parameters for module in modules if module._parameters]
        self._hooks = [getattr(module, name) for module in modules for name in _MODULE_HOOKS[:2]]
        self._original = self._take()

    def _take(self) -> tuple[list, list, bool]:
        children = [child for children in self._children for child in children.values()]
        addresses = [p.data_ptr() for holder in self._holders for p in holder.values() if p is not None]
        return children, addresses, any(self._hooks)

    def matches(self) -> bool:
        return self._take() == self._original
