"""GRPO's family of losses on a tree. Where no rollout branches, each equals ``GRPOTrainer``'s."""

import math

import torch

from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.models import Scores
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import MicroBatch
from ttpo_core import weighted_mean

Terms = dict[str, torch.Tensor]
"""A ``"loss"``, and other figures to log. Micro-batches' figures are added up, but for those of `is_extreme`."""
CISPO_LIMIT = 5.0
VESPO_LIMITS = (math.log(1e-8), 20.0)  # of a logarithm of a ratio


def is_extreme(name: str) -> bool:
    return name.endswith(("min", "max"))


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
    output: Scores, micro: MicroBatch, parts: int, normalizer: float, args: TTPOConfig, ranks: Ranks
) -> Terms:
    """Without ``old_log_probs`` the policy is taken to be the one that drew the tokens.

    :param parts: how many the optimiser step has
    :param normalizer: of the logged figures: the step's ``kept_weights`` over all ranks, divided by their number
    """
    log_probs, entropy = output.log_probs, output.entropy
    columns, rows = micro.columns, _Rows(micro, log_probs.device)
    advantages, old = columns["advantages"], columns.get("old_log_probs", log_probs.detach())
    weights, even_weights, corrections = columns["kept_weights"], columns["even_weights"], None
    log_ratio = log_probs - old
    ratio = token_ratio = log_ratio.exp()
    if args.importance_sampling_level == "sequence":
        # The rollout's ratio, with each token's own gradient, since advantages differ from token to token.
        ratio = (rows.means(log_ratio.detach())[rows.of_token] + log_probs - log_probs.detach()).exp()

    shares: Terms = {}
    extremes: Terms = {}
    if args.corrects_vllm:
        gaps = (old - columns["sampling_log_probs"]).nan_to_num(0.0)
        corrections = _vllm_corrections(gaps, rows, args)
        for name, figure in (("sampling_logp_difference", gaps.abs()), ("importance_sampling_ratio", corrections)):
            shares[f"sampling/{name}/mean"], extremes[f"sampling/{name}/max"] = figure, figure
        extremes["sampling/importance_sampling_ratio/min"] = corrections
    if args.loss_type == "vespo":
        losses = -_vespo_weights(log_ratio.detach(), corrections, advantages, rows, args) * advantages * log_probs
    else:
        losses, clipped = _token_losses(ratio, log_probs, advantages, args)
        losses, shares = losses if corrections is None else losses * corrections, shares | clipped
    if "clip_ratio/low_mean" in shares:
        extremes["clip_ratio/low_min"] = rows.means(shares["clip_ratio/low_mean"].float())
        extremes["clip_ratio/high_max"] = rows.means(shares["clip_ratio/high_mean"].float())
    if args.top_entropy_quantile < 1:
        is_kept = _are_uncertain(entropy.detach(), weights > 0, args.top_entropy_quantile, ranks)
        losses, kept = losses * is_kept, even_weights * is_kept
        even_weights = kept * even_weights.sum() / kept.sum().clamp(min=1e-30)
    shares["entropy"] = entropy
    if args.beta:
        gap = columns["reference_log_probs"] - log_probs
        # TRL's estimator. The ratio makes its gradient that of KL(policy || reference) at each state.
        shares["kl"] = (token_ratio if args.use_bias_correction_kl else 1) * (gap.exp() - gap - 1)

    terms = {name: weighted_mean(figure.float(), weights, normalizer) for name, figure in shares.items()}
    losses = losses + args.beta * shares["kl"] if args.beta else losses
    terms["loss"] = weighted_mean(losses, columns["loss_weights"], parts)
    if args.entropy_coef:
        terms["policy_loss"] = terms["loss"]
        terms["loss"] = terms["loss"] - args.entropy_coef * weighted_mean(entropy, even_weights, parts)
    if output.aux_loss is not None:
        terms["aux_loss"] = micro.share * output.aux_loss
        terms["loss"] = terms["loss"] + output.aux_weight * terms["aux_loss"]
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


def _vespo_weights(
    log_ratio: torch.Tensor, corrections: torch.Tensor | None, advantages: torch.Tensor, rows: _Rows, args: TTPOConfig
) -> torch.Tensor:
    """A gamma kernel on the rollout's ratio, which is 1 where that is 1."""
    logs, is_kept = log_ratio.clamp(-VESPO_LIMITS[1], VESPO_LIMITS[1]), torch.ones_like(log_ratio)
    if corrections is not None:
        logs, is_kept = logs + corrections.log().clamp(*VESPO_LIMITS), corrections > 0
    logs = rows.sums(logs * is_kept).clamp(*VESPO_LIMITS)[rows.of_token]
    power = torch.where(advantages >= 0, args.vespo_k_pos, args.vespo_k_neg)
    decay = torch.where(advantages >= 0, args.vespo_lambda_pos, args.vespo_lambda_neg).clamp(min=1e-4)
    return (power * logs + decay * (1 - logs.exp())).exp().nan_to_num(0.0, 0.0) * is_kept


def _are_uncertain(entropy: torch.Tensor, counts: torch.Tensor, share: float, ranks: Ranks) -> torch.Tensor:
    """Which tokens are in that share of the highest entropies, in the present micro-batches of all ranks."""
    pooled = torch.cat(ranks.gather(entropy[counts].cpu()))
    return entropy >= (float(pooled.quantile(1 - share)) if len(pooled) else math.inf)


def _vllm_corrections(gaps: torch.Tensor, rows: _Rows, args: TTPOConfig) -> torch.Tensor:
    """:param gaps: the trainer's log-probabilities less vLLM's"""
    level, _, treatment = args.vllm_importance_sampling_mode.partition("_")
    ratios = (rows.sums(gaps)[rows.of_token] if level == "sequence" else gaps).exp()
    low, high = args.vllm_importance_sampling_clip_min, args.vllm_importance_sampling_clip_max
    limited = ratios.clamp(low or 0.0, math.inf if high is None else high)
    return limited if treatment == "truncate" else torch.where(limited == ratios, ratios, 0.0)
