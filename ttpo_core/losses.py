"""PPO's losses with branch weights. They use only tensor methods, so importing the core doesn't load torch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

Array = TypeVar("Array", "np.ndarray", "Tensor")


def _row_sums(terms: Any) -> Any:
    return terms.sum(axis=-1, keepdims=True)


def whiten(advantages: Array, weights: Array, total: Callable[[Any], Any] = _row_sums) -> Array:
    """``(A - mean) / (std + 1e-8)`` with W-weighted moments. With equal weights this is SB3's normalisation.

    ``Z = sum(W)``, ``mean = sum(W A) / Z`` and ``std^2 = sum(W (A - mean)^2) / (Z - sum(W^2) / Z)``.
    A single sample has no spread and is returned unchanged, as in SB3.

    :param advantages: ``[..., n]``, an array or a tensor. Each row is whitened by itself.
    :param weights: the same shape. Padding has weight 0.
    :param total: how to sum an array of that shape. Pass a function that also sums over ranks to whiten across them.
    """
    mass = total(weights)
    mass = mass + (mass == 0)
    has_spread = total(weights > 0) > 1
    centred = advantages - has_spread * total(weights * advantages) / mass
    degrees_of_freedom = abs(mass - total(weights * weights) / mass) + ~has_spread
    std = (total(weights * centred * centred) / degrees_of_freedom) ** 0.5
    return centred / (has_spread * (std + 1e-8) + ~has_spread)


def weighted_mean(terms: Tensor, weights: Tensor, normalizer: float | Tensor | None = None) -> Tensor:
    """``sum(W * terms) / normalizer``.

    :param terms: one per transition
    :param weights: the branch weights, of the same shape
    :param normalizer: the number of terms by default. Language models pass ``sum(W)`` over all ranks.
    """
    if terms.shape != weights.shape:
        raise ValueError(f"Got terms of shape {tuple(terms.shape)} and weights of {tuple(weights.shape)}. Match them.")
    weighted = weights * terms
    return weighted.mean() if normalizer is None else weighted.sum() / normalizer


def clipped_policy_loss(
    log_probs: Tensor,
    old_log_probs: Tensor,
    advantages: Tensor,
    weights: Tensor,
    clip_range: float,
    clip_range_high: float | None = None,
    normalizer: float | Tensor | None = None,
) -> Tensor:
    """``-mean(W * min(ratio * A, clip(ratio, 1 - eps, 1 + eps_high) * A))``. All tensors have one shape.

    :param clip_range: epsilon
    :param clip_range_high: a separate upper epsilon
    :param normalizer: see ``weighted_mean``
    """
    ratio = (log_probs - old_log_probs).exp()
    clipped = ratio.clamp(1 - clip_range, 1 + (clip_range if clip_range_high is None else clip_range_high))
    return -weighted_mean((advantages * ratio).minimum(advantages * clipped), weights, normalizer)


def clipped_value_loss(
    values: Tensor,
    old_values: Tensor,
    returns: Tensor,
    weights: Tensor,
    clip_range: float | None = None,
    pessimistic: bool = True,
    normalizer: float | Tensor | None = None,
) -> Tensor:
    """``mean(W * max((V - R)^2, (V_clip - R)^2))``, where ``V_clip`` stays within ``clip_range`` of the old value.

    :param clip_range: None for the plain squared error
    :param pessimistic: True takes the larger error, as the paper does. False takes the clipped one, as SB3 does.
    :param normalizer: see ``weighted_mean``
    """
    if clip_range is None:
        return weighted_mean((values - returns).square(), weights, normalizer)
    errors = (old_values + (values - old_values).clamp(-clip_range, clip_range) - returns).square()
    if pessimistic:
        errors = errors.maximum((values - returns).square())
    return weighted_mean(errors, weights, normalizer)
