"""An update's trees as rows for the losses. A token lies in the row of the rollout that drew it, and in no other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from llm_ttpo.batching import Batch, Row, as_tree, collate, group_rows
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.ranks import Ranks
from ttpo_core import Tree


@dataclass
class Sample:
    """One rollout. Each column has a number for each token that it drew."""

    row: Row
    columns: dict[str, np.ndarray]
    is_root: bool = False


class Minibatch(NamedTuple):
    """This rank's part of the samples for one optimiser step."""

    samples: list[Sample]
    parts: list[int]
    """How many of them each part has. GRPO would make a micro-batch of each."""


class MicroBatch(NamedTuple):
    samples: list[Sample]
    batch: Batch
    columns: dict[str, torch.Tensor]
    """The samples' columns, joined."""
    is_last: bool
    share: float
    """Of this rank's samples."""


_TREE_COLUMNS = ("weights", "advantages", "returns", "old_values")
_COLUMNS: tuple[str, ...] = (*_TREE_COLUMNS, "kept_weights", "length_weights", "loss_weights", "even_weights")
_COLUMNS += ("old_log_probs", "reference_log_probs", "sampling_log_probs")


def samples_by_tree(
    trees: Sequence[TextTree],
    ranks: Ranks,
    normalize_advantage: bool,
    mask_truncated: bool = False,
    by_length: bool = False,
) -> list[list[Sample]]:
    """The samples of each tree, with advantages whitened over all ranks if asked.

    The column ``kept_weights`` is W for the policy's loss.

    :param mask_truncated: take out of it the share of the responses that reached the length limit
    :param by_length: add ``length_weights``, in which each response's share is divided by its length
    """
    grouped = [_samples(tree, mask_truncated, by_length) for tree in trees]
    if normalize_advantage:
        _whiten([sample.columns for group in grouped for sample in group], ranks)
    return grouped


def _whiten(rows: list[dict[str, np.ndarray]], ranks: Ranks) -> None:
    """``ttpo_core.whiten`` over all ranks, row by row: joining millions of tokens would take longer than the sums."""
    pairs = [(row["kept_weights"], row["advantages"]) for row in rows]
    sums = [(np.count_nonzero(w), w.sum(), w @ w, w @ advantages) for w, advantages in pairs]
    count, mass, squared_mass, total = ranks.sum(np.array(sums, float).reshape(-1, 4).sum(axis=0))
    if count < 2:
        return
    centred = [advantages - total / mass for _, advantages in pairs]
    squares = ranks.sum(sum((w * each) @ each for (w, _), each in zip(pairs, centred, strict=True)))
    spread = np.sqrt(squares / (mass - squared_mass / mass)) + 1e-8
    for row, each in zip(rows, centred, strict=True):
        row["advantages"] = np.divide(each, spread, out=each)


def _samples(text_tree: TextTree, mask_truncated: bool, by_length: bool) -> list[Sample]:
    tree, samples = text_tree.tree, []
    for index, response in enumerate(text_tree.responses):
        arrays = (tree.weights(index), tree.advantages(index), tree.returns(index), tree.values(index))
        columns = dict(zip(_TREE_COLUMNS, arrays, strict=True)) | {"kept_weights": arrays[0]}
        if response.log_probs is not None:
            columns["sampling_log_probs"] = np.asarray(response.log_probs)
        if response.entropies is not None:
            columns["sampling_entropy"] = np.asarray(response.entropies)
        samples.append(Sample(response.row, columns, is_root=index == 0))
    if mask_truncated or by_length:
        # A token stands for all the responses that pass through it, each with the weight of its last token.
        shares = np.array([sample.columns["weights"][-1] for sample in samples])
        shares *= [not (mask_truncated and response.truncated) for response in text_tree.responses]
        lengths = [tree.depth(index, sample.row.steps) for index, sample in enumerate(samples)]
        for name, of_leaves in (("kept_weights", shares), ("length_weights", shares / lengths)):
            for sample, sums in zip(samples, _sums_over_leaves(tree, of_leaves), strict=True):
                sample.columns[name] = sums
    return samples


def _sums_over_leaves(tree: Tree, numbers: np.ndarray) -> list[np.ndarray]:
    """For each step of each rollout, the sum of the numbers of the rollouts whose paths hold it."""
    sums = [np.zeros(len(tree.rewards(index))) for index in range(len(tree))]
    for leaf, number in enumerate(numbers):
        for rollout, start, stop in tree.path_to(leaf):
            sums[rollout][start:stop] += number
    return sums


def joined(samples: Sequence[Sample], column: str) -> np.ndarray:
    return np.concatenate([np.empty(0), *(sample.columns[column] for sample in samples)])


def store(samples: Sequence[Sample], column: str, flat: np.ndarray) -> None:
    """The reverse of ``joined``."""
    start = 0
    for sample in samples:
        sample.columns[column] = flat[start : (start := start + sample.row.steps)]


@dataclass
class MicroBatcher:
    """Groups samples to fit the memory. Ranks with fewer add fillers of weight 0, as a pass may wait for all."""

    size: int
    pad_to_multiple_of: int | None
    device: torch.device
    ranks: Ranks

    def __call__(
        self, model: Any, samples: Sequence[Sample], parts: Sequence[int] | None = None, whole: bool = False
    ) -> Iterator[MicroBatch]:
        """:param parts: the sizes of stretches of samples that must not be mixed
        :param whole: give plain rows, with their last tokens
        """
        rows, indices, as_trees = [sample.row for sample in samples], list[list[int]](), False
        if not whole:
            indices, as_trees = group_rows(model, rows, self.size, self.ranks.gather)
        if parts is not None:
            stretches = [list(range(start, stop)) for start, stop in pairwise(accumulate(parts, initial=0))]
            indices = [
                each[start : start + self.size] for each in stretches for start in range(0, len(each), self.size)
            ]
        groups = [[samples[index] for index in group] for group in indices]
        shares, count = [len(group) / len(samples) for group in groups], max(1, *self.ranks.gather(len(groups)))
        groups += [[Sample(Row([0], [0]), dict.fromkeys(_COLUMNS, np.zeros(1)))] for _ in range(count - len(groups))]
        for number, (group, share) in enumerate(zip(groups, shares + [0.0] * count, strict=False), 1):
            rows = [sample.row for sample in group]
            batch = (
                as_tree(rows, self.device) if as_trees else collate(rows, self.device, self.pad_to_multiple_of, whole)
            )
            names = set.intersection(*(set(sample.columns) for sample in group))
            columns = {name: torch.from_numpy(joined(group, name)).float().to(self.device) for name in names}
            yield MicroBatch(group, batch, columns, number == count, share)
