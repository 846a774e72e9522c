"""The minibatches of a batch that are still to be trained on, in a checkpoint that falls within the batch."""

from pathlib import Path

import numpy as np
import torch

from llm_ttpo.batching import Row
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import Minibatch, Sample


def _path(checkpoint: Path, ranks: Ranks) -> Path:
    return checkpoint / f"leftovers_{ranks.index}_of_{ranks.count}.pt"


def save_leftovers(minibatches: list[Minibatch], checkpoint: Path, ranks: Ranks) -> None:
    def plain(sample: Sample) -> tuple[object, ...]:
        return tuple(sample.row), {name: torch.tensor(each) for name, each in sample.columns.items()}, sample.is_root

    _path(checkpoint, ranks).unlink(missing_ok=True)
    if minibatches:
        torch.save([(list(map(plain, samples)), mass) for samples, mass in minibatches], _path(checkpoint, ranks))


def load_leftovers(checkpoint: Path, ranks: Ranks) -> list[Minibatch]:
    """None are found with another number of ranks. Training then goes on with a new batch."""
    if not all(ranks.gather(_path(checkpoint, ranks).is_file())):
        return []

    def sample(row: tuple[list[int], ...], columns: dict[str, torch.Tensor], is_root: bool) -> Sample:
        return Sample(Row(*row), {name: np.asarray(each.numpy()) for name, each in columns.items()}, is_root)

    saved = torch.load(_path(checkpoint, ranks), weights_only=True)
    return [Minibatch([sample(*each) for each in samples], mass) for samples, mass in saved]
