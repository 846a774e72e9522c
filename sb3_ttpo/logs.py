"""What an update writes to the log, under PPO's names."""

from typing import Any

import numpy as np
from stable_baselines3.common.utils import explained_variance

from sb3_ttpo.engine import Epoch, Objective


def record_update(model: Any, epochs: list[Epoch], objective: Objective) -> None:
    """As in PPO, the KL is that of the last epoch and the loss that of the last minibatch."""
    record, last, buffer = model.logger.record, epochs[-1], model.rollout_buffer
    record("train/entropy_loss", _mean([epoch.entropy_loss for epoch in epochs]))
    record("train/policy_gradient_loss", _mean([epoch.policy_loss for epoch in epochs]))
    record("train/value_loss", _mean([epoch.value_loss for epoch in epochs]))
    record("train/clip_fraction", _mean([epoch.clip_fraction for epoch in epochs]))
    record("train/approx_kl", _mean([last.approx_kl]))
    losses = last.policy_loss + objective.ent_coef * last.entropy_loss + objective.vf_coef * last.value_loss
    record("train/loss", float(losses[-1]))
    record("train/explained_variance", explained_variance(buffer.values.flatten(), buffer.returns.flatten()))
    if hasattr(model.policy, "log_std"):
        record("train/std", model.policy.log_std.exp().mean().item())
    record("train/n_updates", model._n_updates, exclude="tensorboard")
    record("train/clip_range", objective.clip_range)
    if objective.clip_range_vf is not None:
        record("train/clip_range_vf", objective.clip_range_vf)


def _mean(figures: list[np.ndarray]) -> float:
    return float(np.concatenate(figures).mean(dtype=np.float64))
