"""GRPO's family of losses on a tree. Where no rollout branches, each equals ``GRPOTrainer``'s."""

import math
from itertools import accumulate, groupby

import torch

from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import MicroBatch, Minibatch, Sample
from ttpo_core import weighted_mean

Terms = dict[str, torch.Tensor]
"""A ``"loss"``, and other figures to log. Micro-batches' figures are added up, but for those of `is_extreme`."""
LOSSES_BY_LENGTH = ("grpo", "sapo")
CISPO_LIMIT = 5.0


def is_extreme(name: str) -> bool:
    return name.endswith(("min", "max"))


def weigh_tokens(minibatch: Minibatch, args: TTPOConfig, ranks: Ranks) -> float:
    """Set the column ``loss_weights``, so that the loss is their weighted sum of the tokens' losses, over a divisor.

    Returns that divisor: the sum of ``kept_weights`` over all ranks, divided by their number. 0 if nothing is kept.
    """
    samples = minibatch.samples
    own = [sum(sample.columns["kept_weights"].sum() for sample in samples), sum(sample.is_root for sample in samples)]
    mass, trees = ranks.sum(own)
    if args.loss_type == "bnpo":
        chunks = _chunks(samples, args.per_device_train_batch_size)
        count = ranks.sum(len(chunks))
        for chunk in chunks:
            own_mass = max(sum(sample.columns["kept_weights"].sum() for sample in chunk), 1e-9)
            _scale(chunk, "kept_weights", mass / (count * own_mass))
    elif args.loss_type in LOSSES_BY_LENGTH:
        _scale(samples, "length_weights", mass / trees)
    else:
        _scale(
            samples, "kept_weights", mass / (trees * args.max_completion_length) if args.loss_type == "dr_grpo" else 1
        )
    return float(mass) / ranks.count


def _scale(samples: list[Sample], column: str, factor: float) -> None:
    for sample in samples:
        sample.columns["loss_weights"] = sample.columns[column] * factor


def _chunks(samples: list[Sample], size: int) -> list[list[Sample]]:
    """So many trees at a time, in their shuffled order. Our micro-batches would sort them by length."""
    trees = accumulate(sample.is_root for sample in samples)
    numbered = groupby(zip(trees, samples, strict=True), key=lambda pair: (pair[0] - 1) // size)
    return [[sample for _, sample in chunk] for _, chunk in numbered]


class _Rows:
    """Sums over each rollout's own tokens in a flat array."""

    def __init__(self, micro: MicroBatch, device: torch.device):
        self.lengths = torch.tensor([sample.row.steps for sample in micro.samples], device=device)
        self.of_token = torch.repeat_interleave(self.lengths)

    def sums(self, numbers: torch.Tensor) -> torch.Tensor:
        return numbers.new_zeros(len(self.lengths)).index_add(0, self.of_token, numbers)

    def means(self, numbers: torch.Tensor) -> torch.Tensor:
        return self.sums(numbers) / self.lengths


def policy_terms(
    log_probs: torch.Tensor, entropy: torch.Tensor, micro: MicroBatch, normalizer: float, args: TTPOConfig
) -> Terms:
    """Without ``old_log_probs`` the policy is taken to be the one that drew the tokens."""
    columns, rows = micro.columns, _Rows(micro, log_probs.device)
    advantages, old = columns["advantages"], columns.get("old_log_probs", log_probs.detach())
    weights, loss_weights = columns["kept_weights"], columns["loss_weights"]
    log_ratio = log_probs - old
    ratio = token_ratio = log_ratio.exp()
    if args.importance_sampling_level == "sequence":
        # The rollout's ratio, with each token's own gradient, since advantages differ from token to token.
        ratio = (rows.means(log_ratio.detach())[rows.of_token] + log_probs - log_probs.detach()).exp()

    losses, shares = _token_losses(ratio, log_probs, advantages, args)
    extremes: Terms = {}
    if "clip_ratio/low_mean" in shares:
        extremes["clip_ratio/low_min"] = rows.means(shares["clip_ratio/low_mean"].float())
        extremes["clip_ratio/high_max"] = rows.means(shares["clip_ratio/high_mean"].float())
    if args.corrects_vllm:
        gaps = (old - columns["sampling_log_probs"]).nan_to_num(0.0)
        corrections = _vllm_corrections(gaps, rows, args)
        losses = losses * corrections
        for name, figure in (("sampling_logp_difference", gaps.abs()), ("importance_sampling_ratio", corrections)):
            shares[f"sampling/{name}/mean"], extremes[f"sampling/{name}/max"] = figure, figure
        extremes["sampling/importance_sampling_ratio/min"] = corrections
    shares["entropy"] = entropy
    if args.beta:
        gap = columns["reference_log_probs"] - log_probs
        # TRL's estimator. The ratio makes its gradient that of KL(policy || reference) at each state.
        shares["kl"] = (token_ratio if args.use_bias_correction_kl else 1) * (gap.exp() - gap - 1)

    terms = {name: weighted_mean(figure.float(), weights, normalizer) for name, figure in shares.items()}
    terms["loss"] = weighted_mean(losses + args.beta * shares["kl"] if args.beta else losses, loss_weights, normalizer)
    if args.entropy_coef:
        terms["policy_loss"], terms["loss"] = terms["loss"], terms["loss"] - args.entropy_coef * terms["entropy"]
    if any(sample.columns["weights"].any() for sample in micro.samples):  # A filler has no extremes.
        terms |= {name: each.min() if name.endswith("min") else each.max() for name, each in extremes.items()}
    return terms


def _token_losses(
    ratio: torch.Tensor, log_probs: torch.Tensor, advantages: torch.Tensor, args: TTPOConfig
) -> tuple[torch.Tensor, Terms]:
    """Each token's loss, and where it was clipped."""
    if args.loss_type == "cispo":
        limit = CISPO_LIMIT if args.epsilon_high is None else args.epsilon_high
        is_clipped = (ratio > limit) & (advantages > 0)
        return -ratio.clamp(max=limit).detach() * advantages * log_probs, {"cispo_clip_ratio": is_clipped}
    if args.loss_type == "sapo":
        temperatures = torch.where(advantages > 0, args.sapo_temperature_pos, args.sapo_temperature_neg)
        return -4 / temperatures * (temperatures * (ratio - 1)).sigmoid() * advantages, {}
    low, high = 1 - args.epsilon, 1 + (args.epsilon if args.epsilon_high is None else args.epsilon_high)
    limited = ratio if args.delta is None else ratio.clamp(max=args.delta)
    is_low, is_high = (ratio < low) & (advantages < 0), (ratio > high) & (advantages > 0)
    clipped = {
        "clip_ratio/low_mean": is_low,
        "clip_ratio/high_mean": is_high,
        "clip_ratio/region_mean": is_low | is_high,
    }
    return -(advantages * limited).minimum(advantages * ratio.clamp(low, high)), clipped


def _vllm_corrections(gaps: torch.Tensor, rows: _Rows, args: TTPOConfig) -> torch.Tensor:
    """:param gaps: the trainer's log-probabilities less vLLM's"""
    level, _, treatment = args.vllm_importance_sampling_mode.partition("_")
    ratios = (rows.sums(gaps)[rows.of_token] if level == "sequence" else gaps).exp()
    low, high = args.vllm_importance_sampling_clip_min, args.vllm_importance_sampling_clip_max
    limited = ratios.clamp(low or 0.0, math.inf if high is None else high)
    return limited if treatment == "truncate" else torch.where(limited == ratios, ratios, 0.0)
