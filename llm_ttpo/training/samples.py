"""An update's trees as rows for the losses. A token lies in the row of the rollout that drew it, and in no other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from llm_ttpo.batching import Batch, Row, collate, group_by_length
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.ranks import Ranks
from ttpo_core import whiten


@dataclass
class Sample:
    """One rollout. Each column has a number for each of its own tokens."""

    row: Row
    columns: dict[str, np.ndarray]


class Minibatch(NamedTuple):
    """This rank's part of the samples for one optimiser step."""

    samples: list[Sample]
    normalizer: float
    """``sum(W)`` over all ranks, divided by their number, since their gradients are averaged."""


class MicroBatch(NamedTuple):
    samples: list[Sample]
    batch: Batch
    columns: dict[str, torch.Tensor]
    """The samples' columns, joined."""
    is_last: bool


_COLUMNS = ("weights", "advantages", "returns", "old_values", "old_log_probs", "reference_log_probs")


def samples_by_tree(trees: Sequence[TextTree], ranks: Ranks, normalize_advantage: bool) -> list[list[Sample]]:
    """The samples of each tree, with advantages whitened over all ranks if asked."""
    grouped = [[_sample(tree, index) for index in range(len(tree.responses))] for tree in trees]
    if normalize_advantage:
        samples = [sample for group in grouped for sample in group]
        advantages, weights = joined(samples, "advantages"), joined(samples, "weights")
        store(samples, "advantages", whiten(advantages, weights, lambda terms: ranks.sum(terms.sum())))
    return grouped


def _sample(text_tree: TextTree, index: int) -> Sample:
    tree = text_tree.tree
    columns = (tree.weights(index), tree.advantages(index), tree.returns(index), tree.values(index))
    return Sample(text_tree.responses[index].row, dict(zip(_COLUMNS, columns, strict=False)))


def joined(samples: Sequence[Sample], column: str) -> np.ndarray:
    return np.concatenate([np.empty(0), *(sample.columns[column] for sample in samples)])


def store(samples: Sequence[Sample], column: str, flat: np.ndarray) -> None:
    """The reverse of ``joined``."""
    start = 0
    for sample in samples:
        sample.columns[column] = flat[start : (start := start + len(sample.row.tokens))]


def deal_minibatches(trees: list[list[Sample]], count: int, ranks: Ranks, rng: np.random.Generator) -> list[Minibatch]:
    """Shuffle whole trees into ``count`` minibatches, and leave out those that are empty on every rank."""
    own, _ = ranks.place(len(trees))
    dealt: list[list[Sample]] = [[] for _ in range(count)]
    for turn, tree in enumerate(rng.permutation(len(trees)), own.start):
        dealt[turn % count] += trees[tree]
    masses = ranks.sum([sum(sample.columns["weights"].sum() for sample in samples) for samples in dealt])
    return [Minibatch(samples, float(mass) / ranks.count) for samples, mass in zip(dealt, masses, strict=True) if mass]


@dataclass
class MicroBatcher:
    """Groups samples by length. Ranks with fewer add fillers of weight 0, since each pass may wait for all ranks."""

    size: int
    pad_to_multiple_of: int | None
    device: torch.device
    ranks: Ranks

    def __call__(self, samples: Sequence[Sample]) -> Iterator[MicroBatch]:
        indices = group_by_length([sample.row.length for sample in samples], self.size)
        groups = [[samples[index] for index in group] for group in indices]
        count = max(self.ranks.gather(len(groups)))
        groups += [[Sample(Row([0], [0]), dict.fromkeys(_COLUMNS, np.zeros(1)))] for _ in range(count - len(groups))]
        for number, group in enumerate(groups, 1):
            batch = collate([sample.row for sample in group], self.device, self.pad_to_multiple_of)
            columns = {name: torch.from_numpy(joined(group, name)).float().to(self.device) for name in group[0].columns}
            yield MicroBatch(group, batch, columns, number == count)
