"""The backward passes of the policy and the critic."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from accelerate import Accelerator

from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.models import Reference, token_log_probs
from llm_ttpo.training.policy_loss import Terms, is_extreme, policy_terms, weigh_tokens
from llm_ttpo.training.samples import MicroBatch, MicroBatcher, Minibatch, Sample, store
from ttpo_core import clipped_value_loss


@dataclass
class Updater:
    """Every figure that it returns is this rank's part: the mean over ranks is the figure of the update."""

    args: TTPOConfig
    accelerator: Accelerator
    micro_batches: MicroBatcher
    reference: Reference | None

    def train_critic(self, learner: CriticLearner, minibatches: Sequence[Minibatch]) -> dict[str, float]:
        def terms(micro: MicroBatch, normalizer: float) -> Terms:
            values = learner.critic.forward(micro.batch, learner.wrapped)
            old, returns, weights = (micro.columns[name] for name in ("old_values", "returns", "weights"))
            return {
                "loss": clipped_value_loss(values, old, returns, weights, self.args.clip_range_vf, True, normalizer)
            }

        figures = []
        for minibatch in minibatches:
            figures.append(self._backward(learner.wrapped, minibatch, terms) | learner.step())
        return {f"critic/{name}": value for name, value in mean_figures(figures).items()}

    def record_old_policy(self, policy: Any, minibatches: Sequence[Minibatch]) -> None:
        """Call it before the first optimiser step on these minibatches."""
        samples = list({id(sample): sample for minibatch in minibatches for sample in minibatch.samples}.values())
        # With one minibatch the policy is still the old one when it is read, which saves a pass.
        if len(minibatches) > 1:
            unwrapped = self.accelerator.unwrap_model(policy)
            self._record(samples, "old_log_probs", lambda batch: token_log_probs(unwrapped, batch)[0])
        if self.reference is not None:
            self._record(samples, "reference_log_probs", self.reference.log_probs)

    def policy_gradient(self, policy: Any, minibatch: Minibatch) -> dict[str, float]:
        """Leave the minibatch's gradient in the policy. Returns no figures if it has no token to train on."""

        def terms(micro: MicroBatch, normalizer: float) -> Terms:
            return policy_terms(*token_log_probs(policy, micro.batch), micro, normalizer, self.args)

        normalizer = weigh_tokens(minibatch, self.args, self.micro_batches.ranks)
        return self._backward(policy, Minibatch(minibatch.samples, normalizer), terms) if normalizer else {}

    def _backward(
        self, model: Any, minibatch: Minibatch, terms_of: Callable[[MicroBatch, float], Terms]
    ) -> dict[str, float]:
        model.train()
        parts: dict[str, list[torch.Tensor]] = {}
        for micro in self.micro_batches(minibatch.samples):
            # Putting off the exchange under FSDP would keep whole gradients on every rank.
            exchange_now = micro.is_last or self.accelerator.is_fsdp2
            with nullcontext() if exchange_now else self.accelerator.no_sync(model):
                terms = terms_of(micro, minibatch.normalizer)
                self.accelerator.backward(terms["loss"])
            for name, term in terms.items():
                parts.setdefault(name, []).append(term.detach())
        if self._drop_gradient_unless_finite(model):
            return {"skipped_ratio": 1.0}
        totals = {name: float(sum(terms)) for name, terms in parts.items() if not is_extreme(name)}
        extremes = {name: list(map(float, terms)) for name, terms in parts.items() if is_extreme(name)}
        for of_rank in self.micro_batches.ranks.gather(extremes):
            for name, figures in of_rank.items():
                totals[name] = (min if name.endswith("min") else max)([*figures, totals.get(name, figures[0])])
        return totals | {"skipped_ratio": 0.0}

    def _drop_gradient_unless_finite(self, model: Any) -> bool:
        """Clipping would turn one infinity into NaN everywhere. An optimiser leaves a weight with no gradient alone."""
        if self.accelerator.scaler is not None:  # fp16's scaler skips such a step itself, and has to see it.
            return False
        norm: Any = torch.nn.utils.get_total_norm([each.grad for each in model.parameters() if each.grad is not None])
        if math.isfinite(norm.full_tensor() if hasattr(norm, "full_tensor") else norm):
            return False
        model.zero_grad(set_to_none=True)
        warnings.warn(
            "A gradient was not finite, so its optimiser step was skipped. If skipped_ratio stays above 0 in the logs, "
            "lower the learning rate or raise the temperature."
        )
        return True

    @torch.no_grad()
    def _record(self, samples: Sequence[Sample], column: str, compute: Callable[[Any], torch.Tensor]) -> None:
        for micro in self.micro_batches(samples):
            with self.accelerator.autocast():
                store(micro.samples, column, compute(micro.batch).cpu().numpy())


def mean_figures(figures: Sequence[dict[str, float]]) -> dict[str, float]:
    """Each figure's mean over the minibatches that have it."""
    names = dict.fromkeys(name for each in figures for name in each)
    columns = {name: [each[name] for each in figures if name in each] for name in names}
    return {name: sum(column) / len(column) for name, column in columns.items()}
