"""Cuts a batch into the parts that optimiser steps take, and weights each token as its loss type asks."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import Minibatch, Sample

Part = list[Sample]
"""This rank's share of one. Its loss is the sum of the tokens' losses, each times its ``loss_weights``."""
LOSSES_BY_LENGTH = ("grpo", "sapo")


def deal(
    trees: list[list[Sample]], args: TTPOConfig, ranks: Ranks, rng: np.random.Generator, taken: int = 0
) -> list[Part]:
    """The parts of all passes over a batch, in order.

    :param taken: how many parts of an earlier batch the next optimiser step has already
    """
    if args.pace.is_papers:
        passes = [deal_trees(trees, args.pace.parts, ranks, rng) for _ in range(args.num_iterations)]
        return [weighted([part], args, ranks)[0] for part in chain.from_iterable(passes)]
    samples, count = list(chain.from_iterable(trees)), args.pace.parts
    stretches = np.array_split(np.arange(len(samples)), count)
    # GRPO shuffles once, and then sorts by length among the parts that always share their optimiser step.
    places = taken + np.arange(args.num_iterations * count).reshape(-1, count)
    steps = np.repeat((places // args.gradient_accumulation_steps).sum(axis=0), list(map(len, stretches)))
    samples = [samples[index] for index in shuffled(len(samples), rng)]
    order = np.lexsort(([len(each.row.tokens) * each.columns["kept_weights"].any() for each in samples], steps))
    parts = weighted([[samples[index] for index in order[stretch]] for stretch in stretches], args, ranks)
    return parts * args.num_iterations


def shuffled(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(count)


def deal_trees(trees: list[list[Sample]], count: int, ranks: Ranks, rng: np.random.Generator) -> list[Part]:
    """Shuffle whole trees into ``count`` parts, and leave out those that are empty on every rank."""
    own, total = ranks.place(len(trees))
    dealt: list[Part] = [[] for _ in range(min(count, total))]
    for turn, tree in enumerate(shuffled(len(trees), rng), own.start):
        dealt[turn % count] += trees[tree]
    return dealt


def weighted(parts: list[Part], args: TTPOConfig, ranks: Ranks) -> list[Part]:
    """Copies with ``loss_weights``, and with ``even_weights``, which take the mean over a part's tokens.

    A loss that is a mean over all tokens or responses is divided by the average number that one of these parts has.
    """
    masses = [sum(sample.columns["kept_weights"].sum() for sample in part) for part in parts]
    roots = sum(sample.is_root for part in parts for sample in part)
    mass, trees = ranks.sum([sum(masses), roots]) / (len(parts) * ranks.count)
    divisors = {"dr_grpo": trees * args.max_completion_length} | dict.fromkeys((*LOSSES_BY_LENGTH, "luspo"), trees)
    column = "length_weights" if args.loss_type in LOSSES_BY_LENGTH else "kept_weights"

    def copy(sample: Sample, own_mass: float) -> Sample:
        even = sample.columns["kept_weights"] / (own_mass or 1)
        weights = sample.columns[column] / (divisors.get(args.loss_type, mass) or 1)
        added = {"even_weights": even, "loss_weights": even if args.loss_type == "bnpo" else weights}
        return replace(sample, columns=sample.columns | added)

    # The paper's update doesn't depend on how the trees are spread over the ranks.
    masses = [mass] * len(parts) if args.pace.is_papers else masses
    return [[copy(sample, own) for sample in part] for part, own in zip(parts, masses, strict=True)]


def minibatch_of(parts: Sequence[Part]) -> Minibatch:
    """The parts of one optimiser step, whose loss is the mean of theirs."""
    return Minibatch(list(chain.from_iterable(parts)), list(map(len, parts)))
