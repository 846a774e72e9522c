"""What a rollout and an update write to the log."""

import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.utils import explained_variance

from sb3_ttpo.engines.base import Epoch, Objective
from sb3_ttpo.strategies import IdleSearchWarning, Report
from ttpo_core import search_metrics


def record_search(model: Any, buffer: Any, report: Report) -> None:
    other_steps = buffer.trained.sum() - sum(len(rows) for tree in buffer.searched_trees for rows in tree.rows)
    figures: dict[str, Any] = search_metrics(buffer.searched_trees, other_steps, buffer.branch_weighting)
    figures["search/trees"] = float(buffer.tree_count)
    # The trees hold no untrained branch, and don't count a restart that is their own root.
    figures["search/branches"] = float((buffer.in_branch & (buffer.episode_starts == 1)).sum())
    figures["search/branch_share"] = float(buffer.in_branch.mean())
    if not buffer.trained.all():
        figures["search/untrained_share"] = 1 - float(buffer.trained.mean())
    named = {"strategy": model.active_search, "backup": buffer.backup, **report.figures}
    figures |= {f"search/{name}": value for name, value in named.items()}
    for name, value in figures.items():
        model.logger.record(name, value, exclude="tensorboard" if isinstance(value, str) else None)
    if report.idle_warning is not None:
        warnings.warn(report.idle_warning, IdleSearchWarning)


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
    trained = (buffer.trained.T if buffer.generator_ready else buffer.trained).ravel()
    record(
        "train/explained_variance", explained_variance(buffer.values.ravel()[trained], buffer.returns.ravel()[trained])
    )
    if hasattr(model.policy, "log_std"):
        record("train/std", model.policy.log_std.exp().mean().item())
    record("train/n_updates", model._n_updates, exclude="tensorboard")
    record("train/clip_range", objective.clip_range)
    if objective.clip_range_vf is not None:
        record("train/clip_range_vf", objective.clip_range_vf)


def _mean(figures: list[np.ndarray]) -> float:
    return float(np.concatenate(figures).mean(dtype=np.float64))
