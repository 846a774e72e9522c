"""Rollouts as a model's input: packed into a tree, or as padded rows."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

from llm_ttpo.sharing import TreeAttention, attending, can_share, group_by_prefix, pack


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

    @property
    def inputs(self) -> list[int]:
        """Nothing is predicted from the last token."""
        return [*self.context, *self.tokens][:-1]


class Batch(NamedTuple):
    """A tree, or rows padded on the right. A causal model never looks right, so those need no attention mask."""

    input_ids: torch.Tensor
    """``[rows, width]``"""
    next_ids: torch.Tensor
    """``[rows, width]``: the row's own token that follows each position, or -100. Of a tree, those tokens alone."""
    attention_mask: torch.Tensor | None = None
    """Only for whole rows, whose every token counts in a loss."""
    tree: TreeAttention | None = None
    parents: torch.Tensor | None = None
    """The place in the tree before each of ``next_ids``."""

    @property
    def inputs(self) -> dict[str, Any]:
        return {"input_ids": self.input_ids, "use_cache": False} if self.tree is None else self.tree.inputs

    def running(self, model: Any) -> AbstractContextManager[None]:
        """The model's forward and backward passes on this batch must lie within it."""
        return nullcontext() if self.tree is None else attending(model, self.tree, self.parents)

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
    batch = Batch(torch.from_numpy(input_ids).to(device), torch.from_numpy(next_ids).to(device))
    if not whole:
        return batch
    is_token = np.arange(width) < np.array([[row.length] for row in rows])
    return batch._replace(attention_mask=torch.from_numpy(is_token).to(device))


def as_tree(rows: Sequence[Row], device: torch.device) -> Batch:
    packed, parents, next_ids = pack([row.inputs for row in rows]), [], []
    for row, path in zip(rows, packed.paths, strict=True):
        drawn = slice(None) if row.drawn is None else list(row.drawn)
        parents.append(path[len(row.context) - 1 :][drawn])
        next_ids.append(np.asarray(row.tokens)[drawn])
    tree = TreeAttention(packed, device)
    places, ids = (torch.from_numpy(np.concatenate(each)).to(device) for each in (parents, next_ids))
    return Batch(tree.inputs["input_ids"], ids[None], None, tree, places)


def group_rows(
    model: Any, rows: Sequence[Row], size: int, gather: Callable[[Any], list[Any]] = lambda own: [own]
) -> tuple[list[list[int]], bool]:
    """Indices in groups that take at most the memory of ``size`` rows, and whether the model takes them as trees."""
    sequences = [row.inputs for row in rows]
    groups = group_by_prefix(sequences, size)
    if can_share(model, [[sequences[index] for index in group] for group in groups], gather):
        return groups, True
    return group_by_length([row.length for row in rows], size), False


def group_by_length(lengths: Sequence[int], size: int) -> list[list[int]]:
    """Indices in groups of at most ``size``. The longest come first, so that running out of memory happens early."""
    order = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    return [order[start : start + size] for start in range(0, len(order), size)]
