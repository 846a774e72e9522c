"""Rows of tokens, grouped by length and padded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch


class Row(NamedTuple):
    """One rollout as a model reads it."""

    context: Sequence[int]
    """The prompt, and the prefix that the rollout shares with an earlier one. Never empty."""
    tokens: Sequence[int]
    """The rollout's own tokens. Only those that the policy drew get a value or a log-probability."""
    drawn: Sequence[int] | None = None
    """Their places in ``tokens``, or None if a tool wrote none of them."""

    @property
    def steps(self) -> int:
        return len(self.tokens if self.drawn is None else self.drawn)

    @property
    def length(self) -> int:
        return len(self.context) + len(self.tokens)


class Batch(NamedTuple):
    """Rows padded on the right. A causal model never looks right, so no attention mask is needed."""

    input_ids: torch.Tensor
    """``[rows, width]``"""
    next_ids: torch.Tensor
    """``[rows, width]``: the row's own token that follows each position, or -100."""
    attention_mask: torch.Tensor | None = None
    """Only for whole rows, whose every token counts in a loss."""

    def select(self, per_position: torch.Tensor) -> torch.Tensor:
        """From ``[rows, width]`` to one float32 for each own token, row after row: that of the state before it."""
        return per_position[self.next_ids >= 0].float()


def collate(
    rows: Sequence[Row], device: torch.device, pad_to_multiple_of: int | None = None, whole: bool = False
) -> Batch:
    """:param whole: also put in each row's last token, from which nothing is predicted"""
    width = max(row.length for row in rows) - (not whole)
    width += -width % (pad_to_multiple_of or 1)
    # Padding repeats the last token. Which token it is changes nothing, so the pad token may well be EOS.
    input_ids = np.empty((len(rows), width), dtype=np.int64)
    next_ids = np.full((len(rows), width), -100, dtype=np.int64)
    for index, row in enumerate(rows):
        inputs = [*row.context, *row.tokens][: row.length - (not whole)]
        input_ids[index, : len(inputs)] = inputs
        input_ids[index, len(inputs) :] = inputs[-1]
        drawn = slice(len(row.tokens)) if row.drawn is None else list(row.drawn)
        next_ids[index, len(row.context) - 1 :][drawn] = np.asarray(row.tokens)[drawn]
    mask = [np.arange(width) < np.array([[row.length] for row in rows])] * whole
    return Batch(*(torch.from_numpy(each).to(device) for each in (input_ids, next_ids, *mask)))


def group_by_length(lengths: Sequence[int], size: int) -> list[list[int]]:
    """Indices in groups of at most ``size``. The longest come first, so that running out of memory happens early."""
    order = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    return [order[start : start + size] for start in range(0, len(order), size)]
