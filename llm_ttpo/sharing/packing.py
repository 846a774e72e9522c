"""Sequences of tokens, laid out in one row in which each distinct prefix stands once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Attention holds a copy of a shared token's key and value for each sequence. That is less than this share of what a
# layer holds for a token that it computes.
COST_OF_A_SHARED_TOKEN = 0.25


class Packed(NamedTuple):
    tokens: np.ndarray
    depths: np.ndarray
    """Each token's position in its sequences."""
    paths: list[np.ndarray]
    """For each sequence, the places of its tokens. The places of known tokens come before those of ``tokens``."""
    starts: list[int]
    """For each sequence, how many of its tokens were known, or placed for another sequence."""
    known: int


def common_length(first: Sequence[int], second: Sequence[int]) -> int:
    low, high = 0, min(len(first), len(second))
    while low < high:  # Comparing slices is far faster than a loop over the tokens.
        middle = (low + high + 1) // 2
        low, high = (middle, high) if first[low:middle] == second[low:middle] else (low, middle - 1)
    return low


def pack(sequences: Sequence[list[int]], known: Sequence[int] | None = None) -> Packed:
    """:param known: for each sequence, how many of its first tokens have been computed before"""
    known = [0] * len(sequences) if known is None else known
    offsets = np.cumsum([0, *known])
    paths, starts = [np.empty(0, int)] * len(sequences), [0] * len(sequences)
    tokens, depths, last = list[int](), list[int](), None
    # In this order, no earlier sequence shares more with one than the last does.
    for index in sorted(range(len(sequences)), key=sequences.__getitem__):
        sequence, head = sequences[index], np.arange(offsets[index], offsets[index + 1])
        if last is not None and (shared := common_length(sequences[last], sequence)) > len(head):
            head = paths[last][:shared]
        own = offsets[-1] + len(tokens) + np.arange(len(sequence) - len(head))
        paths[index], starts[index], last = np.concatenate([head, own]), len(head), index
        tokens += sequence[len(head) :]
        depths += range(len(head), len(sequence))
    return Packed(np.array(tokens), np.array(depths), paths, starts, int(offsets[-1]))


def group_by_prefix(sequences: Sequence[list[int]], size: int) -> list[list[int]]:
    """Indices in groups that take no more memory, once packed, than ``size`` rows of the longest sequence."""
    order = sorted(range(len(sequences)), key=sequences.__getitem__)
    lengths = np.array([len(sequences[index]) for index in order])
    shared = np.array([0, *(common_length(sequences[a], sequences[b]) for a, b in pairwise(order))])
    costs = np.cumsum(lengths - shared[: len(order)] * (1 - COST_OF_A_SHARED_TOKEN))
    groups, first = [], 0
    while first < len(order):
        stop = int(np.searchsorted(costs, costs[first] - lengths[first] + size * lengths.max(), side="right"))
        if stop < len(order):  # What a cut splits is computed twice, so cut where the least is shared.
            stop -= int(shared[stop : (first + stop - 1) // 2 : -1].argmin())
        groups.append(order[first:stop])
        first = stop
    return groups
