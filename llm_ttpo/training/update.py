"""PPO's update of the policy and the critic, with branch weights."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from accelerate import Accelerator

from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.models import Reference, token_log_probs
from llm_ttpo.training.samples import MicroBatch, MicroBatcher, Minibatch, Sample, store
from ttpo_core import clipped_policy_loss, clipped_value_loss, weighted_mean

Terms = dict[str, torch.Tensor]
"""A ``"loss"``, and other weighted means to log."""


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
        return {f"critic/{name}": value for name, value in _means(figures).items()}

    def train_policy(
        self, policy: Any, samples: Sequence[Sample], minibatches: Sequence[Minibatch], step: Callable[[], None]
    ) -> dict[str, float]:
        """Call ``step`` between minibatches. The last one's gradient stays, for ``Trainer`` to clip and apply."""
        # With one minibatch the policy is still the old one when it is read, which saves a pass.
        on_policy = len(minibatches) == 1
        if not on_policy:
            unwrapped = self.accelerator.unwrap_model(policy)
            self._record(samples, "old_log_probs", lambda batch: token_log_probs(unwrapped, batch)[0])
        if self.reference is not None:
            self._record(samples, "reference_log_probs", self.reference.log_probs)

        def terms(micro: MicroBatch, normalizer: float) -> Terms:
            return self._policy_terms(*token_log_probs(policy, micro.batch), micro.columns, on_policy, normalizer)

        figures: list[dict[str, float]] = []
        for minibatch in minibatches:
            if figures:
                step()
            figures.append(self._backward(policy, minibatch, terms))
        return _means(figures)

    def _policy_terms(
        self, log_probs: torch.Tensor, entropy: torch.Tensor, columns: Terms, on_policy: bool, normalizer: float
    ) -> Terms:
        args, weights, advantages = self.args, columns["weights"], columns["advantages"]
        old = log_probs.detach() if on_policy else columns["old_log_probs"]
        high = args.epsilon if args.epsilon_high is None else args.epsilon_high
        ratio = (log_probs - old).exp()
        clipped = torch.where(advantages > 0, ratio > 1 + high, ratio < 1 - args.epsilon)
        terms = {
            "loss": clipped_policy_loss(log_probs, old, advantages, weights, args.epsilon, high, normalizer),
            "entropy": weighted_mean(entropy, weights, normalizer),
            "clip_ratio/region_mean": weighted_mean(clipped.float(), weights, normalizer),
        }
        if args.entropy_coef:
            terms["loss"] = terms["loss"] - args.entropy_coef * terms["entropy"]
        if self.reference is not None:
            # TRL's estimator. The ratio makes its gradient that of KL(policy || reference) at each state.
            gap = columns["reference_log_probs"] - log_probs
            terms["kl"] = weighted_mean(ratio * (gap.exp() - gap - 1), weights, normalizer)
            terms["loss"] = terms["loss"] + args.beta * terms["kl"]
        return terms

    def _backward(
        self, model: Any, minibatch: Minibatch, terms_of: Callable[[MicroBatch, float], Terms]
    ) -> dict[str, float]:
        model.train()
        totals: dict[str, Any] = defaultdict(float)
        for micro in self.micro_batches(minibatch.samples):
            # Putting off the exchange under FSDP would keep whole gradients on every rank.
            exchange_now = micro.is_last or self.accelerator.is_fsdp2
            with nullcontext() if exchange_now else self.accelerator.no_sync(model):
                terms = terms_of(micro, minibatch.normalizer)
                self.accelerator.backward(terms["loss"])
            for name, term in terms.items():
                totals[name] += term.detach()
        return {name: float(total) for name, total in totals.items()}

    @torch.no_grad()
    def _record(self, samples: Sequence[Sample], column: str, compute: Callable[[Any], torch.Tensor]) -> None:
        for micro in self.micro_batches(samples):
            with self.accelerator.autocast():
                store(micro.samples, column, compute(micro.batch).cpu().numpy())


def _means(figures: Sequence[dict[str, float]]) -> dict[str, float]:
    return {name: sum(each[name] for each in figures) / len(figures) for name in (figures[0] if figures else ())}
