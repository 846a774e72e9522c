"""The backward passes of the policy and the critic."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from accelerate import Accelerator

from llm_ttpo.batching import Batch
from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.models import token_log_probs
from llm_ttpo.training.policy_loss import Terms, is_extreme, policy_terms
from llm_ttpo.training.reference import Reference
from llm_ttpo.training.samples import MicroBatch, MicroBatcher, Minibatch, Sample, store
from ttpo_core import clipped_value_loss


@dataclass
class Updater:
    """Every figure that it returns is this rank's part: the mean over ranks is the figure of the update."""

    args: TTPOConfig
    accelerator: Accelerator
    micro_batches: MicroBatcher
    reference: Reference | None
    aux_weight: float
    """Of the loss that balances a mixture's experts."""

    def train_critic(self, learner: CriticLearner, minibatches: Sequence[Minibatch]) -> dict[str, float]:
        def terms(micro: MicroBatch) -> Terms:
            values = learner.critic.forward(micro.batch, learner.wrapped)
            old, returns, weights = (micro.columns[name] for name in ("old_values", "returns", "weights"))
            return {
                "loss": clipped_value_loss(values, old, returns, weights, self.args.clip_range_vf, True, normalizer)
            }

        figures = []
        for minibatch in minibatches:
            if normalizer := self._mass(minibatch.samples, "weights"):
                micro_batches = self.micro_batches(learner.critic.model, minibatch.samples)
                figures.append(self._backward(learner.wrapped, micro_batches, terms) | learner.step())
        return {f"critic/{name}": value for name, value in mean_figures(figures).items()}

    def record_old_policy(self, policy: Any, samples: Sequence[Sample], will_move: bool) -> None:
        """Call it before the first optimiser step on these samples.

        :param will_move: whether they have a second. Otherwise the policy is still the old one, which saves a pass.
        """
        unwrapped = self.accelerator.unwrap_model(policy)

        def own_log_probs(batch: Batch) -> torch.Tensor:
            with batch.running(unwrapped):
                return token_log_probs(unwrapped, batch).log_probs

        if will_move:
            self._record(unwrapped, self._with_a_gradient(samples), "old_log_probs", own_log_probs)
        if self.reference is not None:
            self._record(unwrapped, samples, "reference_log_probs", self.reference.log_probs)

    def _with_a_gradient(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """A rollout whose advantages are all 0 needs no pass, unless another term of the loss reads it."""
        if self.args.beta or self.args.entropy_coef or self._keeps_parts:
            return samples
        return [each for each in samples if (each.columns["advantages"] * each.columns["kept_weights"]).any()]

    @property
    def _keeps_parts(self) -> bool:
        """These two losses depend on which rows share a micro-batch."""
        return bool(self.aux_weight or self.args.top_entropy_quantile < 1)

    def policy_gradient(self, policy: Any, minibatch: Minibatch) -> dict[str, float]:
        """Leave the minibatch's gradient in the policy. Returns no figures if it has no token to train on."""

        def terms(micro: MicroBatch) -> Terms:
            scores = token_log_probs(policy, micro.batch, self.aux_weight)
            return policy_terms(scores, micro, len(minibatch.parts), normalizer, self.args, self.micro_batches.ranks)

        if not (normalizer := self._mass(minibatch.samples, "kept_weights")):
            return {}
        samples, parts = self._with_a_gradient(minibatch.samples), minibatch.parts if self._keeps_parts else None
        # With no sample left, a filler gives the gradient of zeros on which GRPO's optimiser would step.
        micro_batches = self.micro_batches(self.accelerator.unwrap_model(policy), samples, parts, self.aux_weight > 0)
        return self._for_all(self._backward(policy, micro_batches, terms), minibatch.samples, samples, normalizer)

    def _for_all(
        self, figures: dict[str, float], samples: Sequence[Sample], passed: Sequence[Sample], mass: float
    ) -> dict[str, float]:
        """Make up for the samples that had no pass: by the entropy at which they were drawn, or else by the others."""
        share, read = self._mass(passed, "kept_weights") / mass, set(map(id, passed))
        skipped = [sample.columns for sample in samples if id(sample) not in read]
        scaled = [name for name in figures if name.startswith("sampling/") and name.endswith("/mean")]
        if "entropy" in figures and all(self.micro_batches.ranks.gather(all("sampling_entropy" in c for c in skipped))):
            figures["entropy"] += sum(float(each["kept_weights"] @ each["sampling_entropy"]) for each in skipped) / mass
        elif "entropy" in figures:
            scaled.append("entropy")
        unknown = {name: figures.pop(name) for name in scaled}
        return figures | {name: each / share for name, each in unknown.items() if share}

    def _mass(self, samples: Sequence[Sample], column: str) -> float:
        """A column's sum over all ranks, divided by their number, since their gradients are averaged."""
        ranks = self.micro_batches.ranks
        return float(ranks.sum(sum(sample.columns[column].sum() for sample in samples))) / ranks.count

    def _backward(
        self, model: Any, micro_batches: Iterable[MicroBatch], terms_of: Callable[[MicroBatch], Terms]
    ) -> dict[str, float]:
        model.train()
        unwrapped = self.accelerator.unwrap_model(model)
        parts: dict[str, list[torch.Tensor]] = {}
        for micro in micro_batches:
            # Putting off the exchange under FSDP would keep whole gradients on every rank.
            exchange_now = micro.is_last or self.accelerator.is_fsdp2
            with nullcontext() if exchange_now else self.accelerator.no_sync(model), micro.batch.running(unwrapped):
                terms = terms_of(micro)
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
    def _record(self, policy: Any, samples: Sequence[Sample], column: str, compute: Callable[[Batch], Any]) -> None:
        for micro in self.micro_batches(policy, samples):
            with self.accelerator.autocast():
                store(micro.samples, column, compute(micro.batch).cpu().numpy())


def mean_figures(figures: Sequence[dict[str, float]]) -> dict[str, float]:
    """Each figure's mean over the minibatches that have it."""
    names = dict.fromkeys(name for each in figures for name in each)
    columns = {name: [each[name] for each in figures if name in each] for name in names}
    return {name: sum(column) / len(column) for name, column in columns.items()}
