"""Small operations on torch modules that the policy, its reference and the critic share."""

import copy
from typing import Any

import torch


def disable_dropout(model: torch.nn.Module) -> None:
    """With dropout, the ratio to the old policy differs from 1 before any update, and values differ from themselves.

    Evaluation mode would do, but it also turns activation checkpointing off.
    """
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name, value in vars(module).items():
            if isinstance(value, float) and ("dropout" in name or name in ("layerdrop", "jitter_noise")):
                setattr(module, name, 0.0)


def plain_copy(model: Any) -> Any:
    """A deep copy without the replaced ``forward`` that an earlier trainer may have left, which calls the original."""
    clone = copy.deepcopy(model)
    for module in (clone, without_adapters(clone)):
        for name in ("forward", "_original_forward"):
            vars(module).pop(name, None)
    return clone


def has_adapters(model: Any) -> bool:
    """Whether this is a ``PeftModel``."""
    return hasattr(model, "get_base_model")


def without_adapters(model: Any) -> Any:
    """The transformers model inside a ``PeftModel``, or the model itself."""
    return model.get_base_model() if has_adapters(model) else model
