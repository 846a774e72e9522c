"""Observations, which are an array or a dict of arrays."""

from collections.abc import Callable, Iterator
from typing import Any

Observations = Any


def map_arrays(function: Callable[..., Any], first: Observations, *others: Observations) -> Observations:
    """Call the function on the arrays, or key by key on those of dicts."""
    if isinstance(first, dict):
        return {key: function(part, *(other[key] for other in others)) for key, part in first.items()}
    return function(first, *others)


def take(observations: Observations, where: Any) -> Observations:
    """A copy of ``observations[where]``."""
    if isinstance(observations, dict):
        return {key: part[where].copy() for key, part in observations.items()}
    return observations[where].copy()


def count_of(observations: Observations) -> int:
    return len(next(iter(observations.values())) if isinstance(observations, dict) else observations)


def bytes_in(observations: Observations) -> int:
    return sum(part.nbytes for part in observations.values()) if isinstance(observations, dict) else observations.nbytes


def in_pieces(observations: Observations, rows: int = 512) -> Iterator[Observations]:
    """For a network, so that pictures fit on the device."""
    return (take(observations, slice(start, start + rows)) for start in range(0, count_of(observations), rows))


def with_row(observations: Observations, index: int, row: Observations) -> Observations:
    """A copy with one row replaced. The original may be a wrapper's own array, or one that a callback has kept."""
    if isinstance(observations, dict):
        return {key: with_row(part, index, row[key]) for key, part in observations.items()}
    observations = observations.copy()
    observations[index] = row
    return observations
