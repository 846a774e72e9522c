"""One epoch of the update, with the derivatives of the core's losses written out. Tests compare them with autograd."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sb3_ttpo.engines.base import Epoch, Objective
from sb3_ttpo.engines.numpy_path.distributions import Distribution, masked
from sb3_ttpo.engines.numpy_path.network import Network
from ttpo_core import whiten


class Transitions(NamedTuple):
    """A whole rollout, one row per transition."""

    features_of: Callable[[np.ndarray], np.ndarray]
    """From row numbers to network inputs. Observations are too large to shuffle all at once."""
    actions: np.ndarray
    old_values: np.ndarray
    old_log_probs: np.ndarray
    advantages: np.ndarray
    returns: np.ndarray
    weights: np.ndarray
    masks: np.ndarray | None = None


def run_epoch(
    network: Network,
    distribution: Distribution,
    transitions: Transitions,
    order: np.ndarray,
    objective: Objective,
    step: Callable[[float], None],
) -> Epoch:
    """Write each minibatch's gradient and call ``step``. What no weight affects is computed once an epoch.

    :param order: the shuffled row numbers
    :param step: takes the optimiser step, given the largest gradient norm
    """
    count, size = len(order), objective.batch_size
    actions, old_values, old_log_probs, advantages, returns, weights = (column[order] for column in transitions[1:-1])
    starts = np.arange(0, count, size)
    sizes = np.minimum(size, count - starts)
    if objective.normalize_advantage:
        _whiten_minibatches(advantages, weights, size)
    shares = weights / np.repeat(sizes, sizes).astype(np.float32)  # every loss is sum(share * term)
    policy_slopes = -shares * advantages
    value_slopes = 2 * objective.vf_coef * shares
    entropy_slopes = -objective.ent_coef * shares
    # The clipped objective is flat once the ratio has passed its bound in the direction of the advantage.
    signs = np.sign(advantages)
    bounds = signs + objective.clip_range

    log_ratios, ratios, value_errors, entropies = np.zeros((4, count), dtype=np.float32)
    evaluated, stopped_early = 0, False
    for start in range(0, count, size):
        rows = slice(start, start + size)
        outputs, values = network.forward(transitions.features_of(order[rows]))
        masks = None if transitions.masks is None else transitions.masks[order[rows]]
        log_probs, entropies[rows] = distribution.evaluate(masked(outputs, masks), actions[rows])
        log_ratio = np.subtract(log_probs, old_log_probs[rows], out=log_ratios[rows])
        ratio = np.exp(log_ratio, out=ratios[rows])
        value_errors[rows], moving_errors = _value_errors(values, old_values[rows], returns[rows], objective)
        evaluated += 1
        if objective.max_kl is not None and (ratio - 1 - log_ratio).mean() > objective.max_kl:
            stopped_early = True
            break

        d_log_probs = policy_slopes[rows] * ratio
        d_log_probs[signs[rows] * ratio > bounds[rows]] = 0
        d_outputs = distribution.backward(d_log_probs, entropy_slopes[rows] if objective.ent_coef else None)
        network.backward(d_outputs if masks is None else d_outputs * masks, value_slopes[rows] * moving_errors)
        step(objective.max_grad_norm)

    def per_minibatch(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, starts, dtype=np.float32)[:evaluated]

    return Epoch(
        policy_loss=per_minibatch(policy_slopes * signs * np.minimum(signs * ratios, bounds)),
        value_loss=per_minibatch(shares * np.square(value_errors)),
        entropy_loss=-per_minibatch(shares * entropies),
        approx_kl=per_minibatch(ratios - 1 - log_ratios) / sizes[:evaluated],
        clip_fraction=per_minibatch(np.abs(ratios - 1) > objective.clip_range) / sizes[:evaluated],
        stopped_early=stopped_early,
    )


def _whiten_minibatches(advantages: np.ndarray, weights: np.ndarray, size: int) -> None:
    whole = len(advantages) // size * size
    advantages[:whole] = whiten(advantages[:whole].reshape(-1, size), weights[:whole].reshape(-1, size)).ravel()
    if whole < len(advantages):
        advantages[whole:] = whiten(advantages[whole:], weights[whole:])


def _value_errors(
    values: np.ndarray, old_values: np.ndarray, returns: np.ndarray, objective: Objective
) -> tuple[np.ndarray, np.ndarray]:
    """The errors that the loss squares, and the same with 0 wherever clipping has cut the gradient."""
    errors = values - returns
    limit = objective.clip_range_vf
    if limit is None:
        return errors, errors
    change = values - old_values
    excess = change - np.minimum(np.maximum(change, -limit), limit)
    clipped_errors = errors - excess
    is_cut = np.abs(clipped_errors) > np.abs(errors) if objective.pessimistic_vf_clip else excess != 0
    return np.where(is_cut, clipped_errors, errors), errors * ~is_cut
