"""The parts of a batch that are still to be trained on, in a checkpoint that falls within the batch."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from llm_ttpo.batching import Row
from llm_ttpo.config import TTPOConfig
from llm_ttpo.training.dealing import Part, weighted
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import Sample


def _path(checkpoint: Path, ranks: Ranks) -> Path:
    return checkpoint / f"leftovers_{ranks.index}_of_{ranks.count}.pt"


def save_leftovers(parts: list[Part], checkpoint: Path, ranks: Ranks) -> None:
    def plain(sample: Sample) -> tuple[object, ...]:
        return tuple(sample.row), {name: torch.tensor(each) for name, each in sample.columns.items()}, sample.is_root

    _path(checkpoint, ranks).unlink(missing_ok=True)
    if parts:
        torch.save([list(map(plain, part)) for part in parts], _path(checkpoint, ranks))


def load_leftovers(checkpoint: Path, version: int, args: TTPOConfig, ranks: Ranks) -> list[Part]:
    """None are found with another number of ranks. Training then goes on with a new batch."""
    if not all(ranks.gather(_path(checkpoint, ranks).is_file())):
        return []

    def part(saved: list[Any]) -> Part:
        return [
            Sample(Row(*row), {name: np.asarray(each.numpy()) for name, each in columns.items()}, is_root)
            for row, columns, is_root in saved
        ]

    saved = torch.load(_path(checkpoint, ranks), weights_only=True)
    if version > 1:
        return list(map(part, saved))
    # Format 1 has the unweighted samples of each whole optimiser step.
    count, steps = args.gradient_accumulation_steps, [part(samples) for samples, _ in saved]
    return [each for step in steps for each in weighted([step[start::count] for start in range(count)], args, ranks)]
