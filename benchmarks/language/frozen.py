"""A policy and critic that don't learn: their responses, their trees and their gradients."""

import dataclasses
import tempfile
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from benchmarks.language.study import Study
from benchmarks.tree_credit import without_critic
from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.batching import Row, collate, group_by_length
from llm_ttpo.data import load_problems
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler
from llm_ttpo.text_forest import TextForest, TextTree
from llm_ttpo.training.models import token_log_probs
from ttpo_core import SearchSettings

SKETCH_SIZE = 2**20
REFERENCE_GROUPS, TREE_GROUPS = 32, 8


class Frozen:
    """Samples with the parts of a ``TTPOTrainer`` that never trains, on the problems in ``source``."""

    def __init__(self, study: Study, source: str):
        self.study, self._source = study, source
        self._folder = tempfile.TemporaryDirectory()
        args = TTPOConfig(
            self._folder.name,
            branch_no_later_than=study.branch_no_later_than or None,
            per_device_generation_batch_size=None if study.use_vllm else study.batch_size,
            **study.trainer_options(),
        )
        data, reward = load_problems(source), study.reward_function()
        self.trainer = TTPOTrainer(study.checkpoint, reward, args, data, critic=study.checkpoint)
        self.policy: Any = self.trainer.model
        self.sampler: RolloutSampler = self.trainer.sampler
        self.without_values = dataclasses.replace(self.sampler, critic=None)

    def prompts(self, seed: int) -> list[Prompt]:
        return self.trainer.encoder.encode(self.study.draw(self._source, seed))

    def continuations(
        self, prompts: Sequence[Prompt], rng: np.random.Generator, prefixes: Sequence[list[int]] | None = None
    ) -> list[Response]:
        """Scored responses whose values are all 0."""
        responses = _scored(self.without_values.sample(prompts, rng, prefixes))
        for response in responses:
            response.values = np.zeros(len(response.own_tokens))
        return responses

    def roots(self, prompts: Sequence[Prompt], rng: np.random.Generator) -> list[Response]:
        """Scored responses with the critic's values."""
        return _scored(self.sampler.sample(prompts, rng))

    def plant(self, roots: Sequence[Response], settings: SearchSettings, rng: np.random.Generator) -> TextForest:
        forest = TextForest(settings, self.trainer.branch_limit, rng)
        for root in roots:
            forest.add(root)
        return forest

    def search_round(self, forest: TextForest, rng: np.random.Generator) -> list[int]:
        """Give one branch to every tree that asks for it, and return their numbers."""
        branches = forest.forest.choose(len(forest.trees))
        _scored(forest.grow(self.sampler, branches, [], rng))
        return [branch.tree for branch in branches]

    def tree_gradient(
        self, trees: Iterable[TextTree], backup: str = "mean", weighted: bool = True, rollouts: int | None = None
    ) -> tuple[np.ndarray, float]:
        """``sum(W * return * grad log pi)`` and ``sum(W)``, over each tree's first ``rollouts`` rollouts."""
        terms, mass = [], 0.0
        for text_tree in trees:
            tree = without_critic(text_tree.tree, backup, rollouts=rollouts)
            for rollout, response in enumerate(text_tree.responses[:rollouts]):
                weights = tree.weights(rollout) if weighted else np.ones(len(response.own_tokens))
                terms.append((response.row, weights * tree.advantages(rollout)))
                mass += float(weights.sum())
        return self.gradient(terms), mass

    def reference(self, prompts: Sequence[Prompt], rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The same two sums over independent responses, as means over the groups. It uses no tree code."""
        responses = self.continuations(list(prompts) * REFERENCE_GROUPS, rng)
        gradient = self.gradient([(each.row, np.full(len(each.token_ids), each.reward)) for each in responses])
        if not gradient.any():
            raise ValueError("No response was rewarded, so there is no gradient. Check the reward, or use easier data.")
        return gradient / REFERENCE_GROUPS, sum(len(each.token_ids) for each in responses) / REFERENCE_GROUPS

    def gradient(self, terms: Sequence[tuple[Row, np.ndarray]]) -> np.ndarray:
        """The sketch of ``sum(coefficient * grad log pi)`` over the rows' own tokens."""
        terms = [term for term in terms if term[1].any()]
        self.policy.zero_grad()
        self.policy.train()  # for activation checkpointing; dropout is off
        for group in group_by_length([row.length for row, _ in terms], self.study.batch_size):
            log_probs = token_log_probs(self.policy, collate([terms[i][0] for i in group], self.policy.device))[0]
            coefficients = torch.from_numpy(np.concatenate([terms[i][1] for i in group])).to(log_probs)
            (log_probs @ coefficients).backward()
        return sketch([torch.zeros_like(p) if p.grad is None else p.grad for p in self.policy.parameters()])


@cache
def frozen(study: Study, source: str) -> Frozen:
    return Frozen(study, source)


def sketch(tensors: Sequence[torch.Tensor], size: int = SKETCH_SIZE) -> np.ndarray:
    """The tensors as one vector. A longer one than ``size`` is folded onto that length with fixed random signs.

    That keeps inner products to about ``size ** -0.5`` of the norms, and lets dozens of large gradients fit in memory.
    """
    flat = torch.cat([tensor.detach().flatten() for tensor in tensors])
    if len(flat) <= size:
        return flat.double().cpu().numpy()
    rng, folded = torch.Generator(flat.device).manual_seed(0), flat.new_zeros(size, dtype=torch.float64)
    for piece in flat.split(size):
        folded[: len(piece)] += piece * (2 * torch.randint(2, piece.shape, generator=rng, device=flat.device) - 1)
    return folded.cpu().numpy()


def _scored(responses: list[Response]) -> list[Response]:
    for response in responses:
        if response.reward not in (0, 1):
            raise ValueError(
                f"A response to {response.prompt.example['prompt']!r:.200} got the reward {response.reward}. These "
                "experiments need 0 or 1: remove problems that can't be scored with `python -m llm_ttpo prepare`."
            )
    return responses
